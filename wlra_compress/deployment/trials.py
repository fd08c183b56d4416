"""Picks a kernel for each product by trying them all, for error and for time."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.deployment.kernels import Kernel
from wlra_compress.layers.packed_matrix import PackedMatrix
from wlra_compress.running.outputs import widened

Key = TypeVar("Key")

_SWEEPS = range(2, 12)
_SECONDS = 0.4
_WIDE = 16


@dataclass(eq=False)
class Trial:
    """One product, with (rows, inputs) that it may get, and the best kernel so far."""

    matrix: PackedMatrix
    bias: Tensor | None
    inputs: Tensor
    following: PackedMatrix | None
    """The layer's next factor, since the error that counts is that of the layer's output."""
    timed_rows: int
    best: Kernel | None = None
    seconds: float = math.inf
    refusals: dict[str, str] = field(default_factory=dict)

    def build(self, kind: type[Kernel], tolerance: float) -> Kernel | None:
        """Return a kernel of this kind, unless it fails or changes the outputs too much."""
        try:
            kernel = kind(self.matrix, self.bias)
            found = kernel(self.inputs)
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            self.refusals[kind.label] = str(error).strip().partition("\n")[0][:80]
            return None
        if kind is not Kernel:
            expected = F.linear(self.inputs, self.matrix.rows(), self.bias)
            if self.following is not None:
                found, expected = (F.linear(y, self.following.rows()) for y in (found, expected))
            if not (change := difference(found, expected)) <= tolerance:
                self.refusals[kind.label] = f"it changes the outputs by {change:.1%}"
                return None
        return kernel

    def timed_inputs(self) -> Tensor:
        return self.inputs[
            torch.arange(self.timed_rows, device=self.inputs.device) % len(self.inputs)
        ]


def try_kernel(trials: Sequence[Trial], kind: type[Kernel], tolerance: float) -> None:
    """Make `kind` the best of each trial where it is accurate enough, and the fastest so far."""
    built = {trial: kernel for trial in trials if (kernel := trial.build(kind, tolerance))}
    runs = {trial: partial(kernel, trial.timed_inputs()) for trial, kernel in built.items()}
    for trial, seconds in fastest_times(runs, trials[0].inputs.device).items():
        if seconds < trial.seconds:
            trial.best, trial.seconds = built[trial], seconds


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
