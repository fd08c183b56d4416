"""Shows a recording the insides of fused modules, such as an LSTM, without changing their results.

Each gets a shadow: an opened, frozen copy on the same storage. The shadow repeats each call, and
the gradient of the real output goes back through both.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.layers.copying import deep_copy
from wlra_compress.layers.hooks import OwnHook, no_hooks
from wlra_compress.layers.opened import opened
from wlra_compress.layers.openings import fused_openings
from wlra_compress.layers.swap import swapping
from wlra_compress.running.trees import map_tensors, tensors_in


class Shadows:
    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._shadows = {each.module: _shadow(each.module) for each in fused_openings(model)}

    @contextmanager
    def in_place(self) -> Iterator[nn.Module]:
        """Yield the model with the shadows in the places of their modules."""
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
    with opened(fused_openings(shadow), trial=False):
        return shadow


def _repeat(
    shadow: nn.Module, wanted: Callable[[], bool], _: nn.Module, args: Any, kwargs: Any, output: Any
) -> Any:
    if not (wanted() and torch.is_grad_enabled()):
        return None
    args, kwargs = map_tensors(Tensor.detach, (args, kwargs))
    repeated = iter(tensors_in(shadow.forward(*args, **kwargs)))

    def fork(real: Tensor) -> Tensor:
        own = next(repeated)
        return _Fork.apply(real, own) if own.requires_grad else real

    return map_tensors(fork, output)
