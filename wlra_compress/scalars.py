"""Reads many scalars for the price of one: each read makes the host wait for the device."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor


def read_together(scalars: Sequence[Tensor]) -> list[Any]:
    """Return 0-dimensional tensors as Python values. They may be on different devices."""
    if not scalars:
        return []
    return torch.stack([scalar.to(scalars[0].device) for scalar in scalars]).tolist()


def all_finite(tensors: Iterable[Tensor]) -> bool:
    return all(read_together([tensor.isfinite().all() for tensor in tensors]))
