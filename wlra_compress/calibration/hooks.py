"""Catches each layer's inputs, and the gradients of its outputs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.layers import Site
from wlra_compress.layers.hooks import OwnHook


@dataclass(eq=False)
class Call:
    """One call of one layer."""

    inputs: Tensor
    gradient: Tensor | None = None


@dataclass(eq=False)
class ForwardPass:
    """The calls of one forward pass.

    Where gradients are wanted, a call is listed once its gradient arrives. Until then only the
    autograd graph holds it, so a pass that is recomputed or never differentiated leaves nothing.
    """

    size: int
    padded: bool = False
    with_gradients: bool = True
    on_gradient: Callable[["ForwardPass"], None] = lambda step: None
    calls: dict[str, list[Call]] = field(default_factory=dict)
    counted: bool = False

    def watch(self, name: str, inputs: Tensor, output: Tensor, copy: bool) -> Tensor:
        """Take note of a call, and return the output that the model should go on with.

        `copy` guards against inputs that are overwritten before they are added up.
        """
        if self.with_gradients and not torch.is_grad_enabled():
            return output
        call = Call(inputs.detach().clone() if copy else inputs.detach())
        if not self.with_gradients:
            self.calls.setdefault(name, []).append(call)
            return output
        output = differentiable(output)
        assert output.grad_fn is not None
        # A hook on the node sees the gradient after all hooks on the tensor have changed it.
        output.grad_fn.register_prehook(partial(self._arrived, name, call, output.output_nr))
        return output

    def _arrived(self, name: str, call: Call, index: int, gradients: Any) -> None:
        if (gradient := gradients[index]) is None:
            return
        calls = self.calls.setdefault(name, [])
        if call not in calls:
            calls.append(call)
        gradient = gradient.detach()
        call.gradient = gradient if call.gradient is None else call.gradient + gradient
        self.on_gradient(self)


def differentiable(output: Tensor) -> Tensor:
    """Return `output` as a tensor whose gradient a hook will see."""
    if not output.requires_grad:
        return output.detach().requires_grad_().clone()
    # An in-place activation on a view, as a Linear's 3-D output is, would bypass the hook.
    return output if output._base is None else output.clone()


def only_input(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
    return args[0] if args else next(iter(kwargs.values()))


@contextmanager
def hooked(
    layers: Mapping[str, Site], hook: Callable[[str, Tensor, Tensor], Tensor]
) -> Iterator[None]:
    """Pass each layer's output through `hook(name, inputs, output)`, before the user's hooks.

    A call with no rows counts as none.
    """

    def relay(name: str, _: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor:
        empty = isinstance(output, Tensor) and not output.numel()
        return output if empty else hook(name, only_input(args, kwargs), output)

    with ExitStack() as stack:
        for name, layer in layers.items():
            relayed = OwnHook(partial(relay, name))
            handle = layer.module.register_forward_hook(relayed, prepend=True, with_kwargs=True)
            stack.callback(handle.remove)
        yield


@contextmanager
def watching_inputs(
    modules: Iterable[nn.Module], note: Callable[[Any, Any], None]
) -> Iterator[None]:
    """Call `note(module, input)` before each call of one of `modules`."""
    hook = OwnHook(lambda module, args, kwargs: note(module, only_input(args, kwargs)))
    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))
        yield


@contextmanager
def differentiable_embeddings(model: nn.Module) -> Iterator[None]:
    """Start the graph at the embeddings, as it would if they were not frozen."""

    def start(_: nn.Module, __: Any, output: Any) -> Any:
        # A subclass may return more than its vectors, as ProphetNet's positions do.
        return differentiable(output) if isinstance(output, Tensor) else output

    with ExitStack() as stack:
        for module in model.modules():
            if isinstance(module, nn.Embedding):
                handle = module.register_forward_hook(start)
                stack.callback(handle.remove)
        yield


def differentiable_input(tensor: Tensor) -> Tensor:
    """Start the graph at a floating-point input."""
    tensor = tensor.detach()
    return differentiable(tensor) if tensor.is_floating_point() else tensor
