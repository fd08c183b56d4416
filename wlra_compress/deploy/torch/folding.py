"""Folds each BatchNorm into the layer that feeds it."""

import copy
from collections import Counter
from contextlib import suppress
from typing import Any

import torch
from torch import fx, nn

from wlra_compress.calibration.running.outputs import widened
from wlra_compress.deploy.torch.frozen import FrozenLayer
from wlra_compress.layers import CompressedLayer
from wlra_compress.layers.hooks import has_hooks
from wlra_compress.layers.surgery.convert import as_torch_layers

_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)


class _OneLevel(fx.Tracer):
    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return True


def norms_of(model: nn.Module) -> dict[nn.Module, str]:
    return {module: name for name, module in model.named_modules() if isinstance(module, _NORMS)}


def folded(model: nn.Module, flat: set[nn.Module]) -> dict[nn.Module, nn.Module]:
    """Return replacements for the norms that can be folded, and for the layers before them.

    `flat` are the norms that are known to get (examples, features), as one after a Linear must.
    """
    names = Counter(module for _, module in model.named_modules(remove_duplicate=False))
    replacements: dict[nn.Module, nn.Module] = {}
    for parent in model.modules():
        for layer, norm in _neighbours(parent):
            plain = names[layer] == names[norm] == 1 and not (has_hooks(layer) or has_hooks(norm))
            if plain and (new := _fold(layer, norm, norm in flat)):
                replacements |= {layer: new, norm: nn.Identity()}
    return replacements


def _neighbours(parent: nn.Module) -> list[tuple[nn.Module, nn.Module]]:
    """List each norm that `parent` calls once, with the module whose output goes to it alone."""
    if not any(type(child) in _NORMS for child in parent.children()):
        return []
    # Code that branches on its tensors cannot be traced, and keeps its norms.
    with suppress(Exception):
        nodes = _OneLevel().trace(copy.copy(parent)).nodes
        calls = {n: parent.get_submodule(n.target) for n in nodes if n.op == "call_module"}
        counts = Counter(calls.values())
        return [
            (calls[source], norm)
            for node, norm in calls.items()
            for source in node.all_input_nodes
            if type(norm) in _NORMS and source in calls and len(source.users) == 1
            if counts[norm] == counts[calls[source]] == 1
        ]
    return []


@torch.no_grad()
def _fold(layer: nn.Module, norm: Any, flat: bool) -> nn.Module | None:
    if norm.running_mean is None:
        return None
    factor = (widened(norm.running_var) + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
    shift = (norm.bias if norm.affine else 0) - widened(norm.running_mean) * factor
    if isinstance(layer, FrozenLayer):
        fits = not layer.operation.looks_up and (flat or not layer.operation.takes_rows)
        return FrozenLayer(layer._source, (factor, shift)) if fits else None
    # A quantized Linear is faster on one of torch's kernels than folded.
    if isinstance(layer, CompressedLayer) and not (layer.bits and layer.operation.takes_rows):
        new = as_torch_layers(layer)
    elif type(layer) in _LAYERS:
        new = copy.deepcopy(layer)
    else:
        return None
    last: Any = new[-1] if isinstance(new, nn.Sequential) else new
    if type(last) not in _LAYERS or (isinstance(last, nn.Linear) and not flat):
        return None
    bias = shift if last.bias is None else last.bias * factor + shift
    weight = last.weight * factor.view(-1, *[1] * (last.weight.ndim - 1))
    last.bias = nn.Parameter(bias.to(last.weight.dtype))
    last.weight = nn.Parameter(weight.to(last.weight.dtype))
    return new
