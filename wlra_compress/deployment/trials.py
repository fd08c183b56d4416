"""The time that a model takes, and the difference between two outputs."""

import math
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import torch
from torch import Tensor

from wlra_compress.running.outputs import widened

Key = TypeVar("Key")

_SWEEPS = range(2, 12)
_SECONDS = 0.4
_WIDE = 16


def fastest_times(
    runs: Mapping[Key, Callable[[], object]], device: torch.device
) -> dict[Key, float]:
    """Time `runs` one after the other, so that each finds the caches as a model leaves them."""
    least, deadline = dict.fromkeys(runs, math.inf), now(device) + _SECONDS
    for sweep in range(_SWEEPS.stop):
        if sweep in _SWEEPS and now(device) > deadline:
            break
        for key, run in runs.items():
            start = now(device)
            run()
            least[key] = min(least[key], now(device) - start)
    return least


def now(device: torch.device) -> float:
    """Return the time, once the device has done its work."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def difference(found: Tensor, expected: Tensor) -> float:
    """Return the error over the size of `expected`, less any offset that a wide row has.

    Language models' logits have a large one, beside which any error would look small.
    """
    found, expected = widened(found), widened(expected)
    finite = expected.isfinite()
    if found.shape != expected.shape or not torch.equal(found.isfinite(), finite):
        return math.inf
    error, expected = (found - expected).where(finite, 0), expected.where(finite, 0)
    if expected.ndim and expected.shape[-1] > _WIDE:
        expected = expected - expected.mean(-1, keepdim=True)
    return float(error.norm() / expected.norm()) if error.any() else 0.0
