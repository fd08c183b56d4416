"""Finds the vectors of a model's norms that 16 bits serve as well as more."""

import re

import torch
from torch import Tensor, nn

from wlra_compress.coding.vectors import can_halve, close_half

_NORM = re.compile(r"Norm(Act)?(\dd)?$")
_SHARE = 2**-8
"""Of a feature's variance or its standard deviation: what a running statistic may be off by."""


def halvable(model: nn.Module) -> dict[Tensor, torch.dtype]:
    """Return those vectors, each with its dtype. A norm is known by the name of its class."""
    found: dict[Tensor, torch.dtype | None] = {}
    for norm in model.modules():
        if any(_NORM.search(kind.__name__) for kind in type(norm).__mro__):
            held = (norm._parameters | norm._buffers).items()
            vectors = {
                n: t
                for n, t in held
                if t is not None and not nn.parameter.is_lazy(t) and can_halve(t)
            }
            tolerances = {}
            if "running_var" in vectors:
                variance = vectors["running_var"] + getattr(norm, "eps", 0)
                tolerances = {
                    "running_var": _SHARE * variance,
                    "running_mean": _SHARE * variance.sqrt(),
                }
            found |= {t: close_half(t, tolerances.get(name)) for name, t in vectors.items()}
    return {tensor: half for tensor, half in found.items() if half is not None}
