"""Weights that a layer computes: under weight norm, spectral norm, pruning or a parametrization."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

_SUFFIXES = ("_orig", "_v", "_g", "_u", "_mask")


def computes_weight(hook: Any) -> bool:
    """Tell torch's own pre-hooks that set a weight before each call from the user's."""
    return isinstance(hook, WeightNorm | SpectralNorm | BasePruningMethod)


def is_computed(module: nn.Module, name: str | None = None) -> bool:
    """Tell whether `module` computes its tensor `name`, or any."""
    return parametrize.is_parametrized(module, name) or any(_hooks(module, name))


def value_of(module: nn.Module, name: str) -> Any:
    """Return the tensor `name` as the next call in eval mode would have it, and change nothing."""
    if not is_computed(module, name):
        return getattr(module, name, None)
    with torch.no_grad(), ExitStack() as modes:
        for hook in _hooks(module, name):
            # The attribute is as old as the last call, and may miss a load or a step.
            if isinstance(hook, BasePruningMethod):
                return hook.apply_mask(module)
            if isinstance(hook, SpectralNorm):
                return hook.compute_weight(module, do_power_iteration=False)
            return hook.compute_weight(module)
        for part in parametrization_parts(module):
            modes.callback(setattr, part, "training", part.training)
            part.training = False
        return getattr(module, name)


def sources_of(module: nn.Module, name: str) -> dict[str, Tensor]:
    """Return the parameters and buffers that hold the tensor `name`, or that it is made from."""
    keys = {name + suffix for suffix in (_SUFFIXES if is_computed(module, name) else [""])}
    held, prefix = (
        (*module.named_parameters(), *module.named_buffers()),
        f"parametrizations.{name}.",
    )
    return {key: tensor for key, tensor in held if key in keys or key.startswith(prefix)}


def parametrization_parts(module: nn.Module) -> list[nn.Module]:
    holder = getattr(module, "parametrizations", None)
    return list(holder.modules()) if isinstance(holder, nn.ModuleDict) else []


def _hooks(module: nn.Module, name: str | None) -> Iterator[Any]:
    for hook in filter(computes_weight, module._forward_pre_hooks.values()):
        if name in (None, getattr(hook, "name", None), getattr(hook, "_tensor_name", None)):
            yield hook
