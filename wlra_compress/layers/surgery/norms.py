"""Finds the vectors of a model's norms, and its stray biases, that 16-bit floats serve as well."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from wlra_compress.layers.coding.vectors import LONG_BIAS, can_halve, close_half
from wlra_compress.layers.site import site_of
from wlra_compress.layers.surgery.swap import plain_name

_NORM = re.compile(r"Norm(Act)?(\dd)?$")
_SHARE = 2**-8
"""Of a feature's variance or its standard deviation: what a running statistic may be off by."""


class Halvable(NamedTuple):
    norm: str
    name: str
    dtype: torch.dtype


def halvable(model: nn.Module) -> dict[Tensor, Halvable]:
    """Return the norms' vectors and stray biases in `model` that 16 bits serve as well."""
    return {
        vector: Halvable(plain_name(path), name, dtype)
        for path, module in model.named_modules()
        for name, vector, dtype in _halves(module)
        if _is_norm(module) or (name == "bias" and len(vector) >= LONG_BIAS)
        # Spectral normalization is part of a weight, which a new layer replaces.
        if not site_of(module) and ".parametrizations." not in path
    }


def _is_norm(module: nn.Module) -> bool:
    return any(_NORM.search(kind.__name__) for kind in type(module).__mro__)


def _halves(norm: nn.Module) -> Iterator[tuple[str, Tensor, torch.dtype]]:
    held = (norm._parameters | norm._buffers).items()
    vectors = {name: tensor for name, tensor in held if tensor is not None and can_halve(tensor)}
    tolerances = {}
    if "running_var" in vectors:
        variance = vectors["running_var"] + getattr(norm, "eps", 0)
        tolerances = {"running_var": _SHARE * variance, "running_mean": _SHARE * variance.sqrt()}
    for name, vector in vectors.items():
        if dtype := close_half(vector, tolerances.get(name)):
            yield name, vector, dtype
