"""Shows a recording the calls that hooks on the model's layers would miss."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.graph import ancestors
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.trees import map_tensors, tensors_in
from wlra_compress.calibration.trace import Trace, trace_model
from wlra_compress.layers import Site
from wlra_compress.layers.hooks import OwnHook, no_hooks
from wlra_compress.layers.surgery.copying import deep_copy
from wlra_compress.layers.surgery.swap import swapping
from wlra_compress.layers.surgery.unfusing import find_fused, unfused
from wlra_compress.layers.unfused import layers_of


class InnerCalls:
    """Notes the outermost calls until `stop`, for a step that never calls `model` itself.

    `on_first(module, args, kwargs)` runs before the first of them.
    """

    def __init__(self, model: nn.Module, dim: int, on_first: Callable[..., None]) -> None:
        self.counts: Counter[str] = Counter()
        self._batches: dict[str, Batch] = {}
        self._outputs: dict[Any, str] = {}
        self._feeding: set[str] = set()
        self._dim, self._on_first, self._inside = dim, on_first, list[nn.Module]()
        self._hooks = ExitStack()
        for name, module in model.named_modules():
            weighted = any(p.ndim > 1 for p in module.parameters())
            if not name or (weighted and not isinstance(module, torch.jit.ScriptModule)):
                before, after = (OwnHook(partial(f, name)) for f in (self._enter, self._leave))
                keep = self._hooks.enter_context
                keep(module.register_forward_pre_hook(before, prepend=True, with_kwargs=True))
                keep(module.register_forward_hook(after, always_call=True))

    def stop(self) -> None:
        self._hooks.close()

    def trace(self, model: nn.Module, layers: Mapping[str, Site], layouts: bool) -> Trace:
        """Trace the first call of each module, and join the traces as if they were one pass."""
        joined = Trace(size=next(iter(self._batches.values())).size)
        for name, batch in self._batches.items():
            part = trace_model(model.get_submodule(name), layers, batch, layouts)
            again = [n for n in part.positions if n in joined.positions or self.counts[name] > 1]
            scale = self.counts[name] * part.size / joined.size
            groups = ([n for n in group if n not in joined.positions] for group in part.groups)
            joined = replace(
                joined,
                groups=joined.groups + [group for group in groups if group],
                repeated=list(dict.fromkeys(joined.repeated + part.repeated + again)),
                read=joined.read + part.read,
                overwritten=joined.overwritten + part.overwritten,
                outputs=joined.outputs + ([] if name in self._feeding else part.outputs),
                positions=joined.positions
                | {n: joined.positions.get(n, 0) + scale * r for n, r in part.positions.items()},
                layouts=joined.layouts | part.layouts,
                stretch=joined.stretch | part.stretch,
                norms=joined.norms | {n: f"{name}.{norm}" for n, norm in part.norms.items()},
            )
        return joined

    def _enter(self, name: str, module: nn.Module, args: Any, kwargs: Any) -> None:
        outermost = not self._inside
        self._inside.append(module)
        if not (outermost and torch.is_grad_enabled()):
            return
        if not self.counts:
            self._on_first(module, args, kwargs)
        self.counts[name] += 1
        behind = ancestors((tensor.grad_fn for tensor in tensors_in((args, kwargs))), self._outputs)
        self._feeding.update(self._outputs[node] for node in behind if node in self._outputs)
        if name and name not in self._batches:
            batch = Batch(args, kwargs, kwargs.get("labels"), self._dim)
            self._batches[name] = batch.map(Tensor.detach).map(Tensor.clone)

    def _leave(self, name: str, module: nn.Module, args: Any, output: Any) -> None:
        if self._inside and self._inside[-1] is module:
            self._inside.pop()
        if not self._inside:
            self._outputs |= {t.grad_fn: name for t in tensors_in(output) if t.grad_fn is not None}


class Shadows:
    """Shows the insides of fused modules, such as an LSTM, without changing their results.

    Each gets a shadow: an unfused, frozen copy on the same storage. The shadow repeats each call,
    and the gradient of the real output goes back through both.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._shadows = {each.module: _shadow(each.module) for each in find_fused(model)}

    @contextmanager
    def in_place(self) -> Iterator[nn.Module]:
        """Yield the model with the shadows in the places of their modules."""
        for module, shadow in self._shadows.items():
            _share_weights(module, shadow)
        with swapping(self._model, self._shadows, trial=True):
            yield self._shadows.get(self._model, self._model)

    def follow(self, hooks: ExitStack, wanted: Callable[[], bool]) -> None:
        """Repeat each call in which a gradient is `wanted`, until `hooks` closes."""
        for module, shadow in self._shadows.items():
            hook = OwnHook(partial(_repeat, shadow, wanted))
            hooks.enter_context(module.register_forward_hook(hook, prepend=True, with_kwargs=True))


class _Fork(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, real: Tensor, repeated: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return real.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        return gradients * 2


def _shadow(module: nn.Module) -> nn.Module:
    frozen = {id(p): nn.Parameter(p.detach(), requires_grad=False) for p in module.parameters()}
    shadow = deep_copy(module, frozen | no_hooks(module)).eval()
    with unfused(find_fused(shadow), trial=False):
        return shadow


def _share_weights(module: nn.Module, shadow: Any) -> None:
    """Point the shadow at where the weights are now. FSDP gathers them anew for each call."""
    for name, parameter in module.named_parameters():
        places = shadow._unfused_layout.get(name, ())
        twins = [getattr(layers_of(shadow)[layer], role) for layer, role in places]
        twins = twins or [shadow.get_parameter(name)]
        for twin, part in zip(twins, parameter.detach().chunk(len(twins)), strict=True):
            twin.data = part


def _repeat(
    shadow: nn.Module, wanted: Callable[[], bool], real: Any, args: Any, kwargs: Any, output: Any
) -> Any:
    if not (wanted() and torch.is_grad_enabled()):
        return None
    _share_weights(real, shadow)
    args, kwargs = map_tensors(Tensor.detach, (args, kwargs))
    repeated = iter(tensors_in(shadow.forward(*args, **kwargs)))

    def fork(tensor: Tensor) -> Tensor:
        twin = next(repeated)
        return _Fork.apply(tensor, twin) if twin.requires_grad else tensor

    return map_tensors(fork, output)
