"""Adam with a rate that rises, then falls to zero, and the peak rate of each tensor."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from wlra_compress.calibration.running.outputs import widened
from wlra_compress.layers.matrices import QuantizedMatrix
from wlra_compress.scalars import read_together

STEP_LIMIT = 0.5
_WARM_UP = 0.1
_MEMORY = 0.8
RELATIVE_RATE = 1.0
"""The peak rate over a tensor's root mean square, times the square root of the number of steps."""
_HIGHEST_RATE = 0.01
_adam = partial(
    adam, beta1=0.9, beta2=0.99, eps=1e-8, weight_decay=0, amsgrad=False, maximize=False
)


class Rate(NamedTuple):
    """A tensor to train, and the peak of its learning rate."""

    tensor: Tensor
    peak: float
    cap: str = ""
    """Tensors with one name here take smaller steps while, to first order, those would together
    remove over `STEP_LIMIT` of the loss. That is Polyak's rule. Adam moves all entries at once,
    which overshoots in a large model that is already near its optimum."""
    units: Tensor | None = None
    """What the step of each entry is multiplied by."""


class Adam:
    """Adam on copies in at least float32, since small steps would round away in half precision.

    Args:
        rates: The tensors to train, with their peak learning rates.
        step_limit: The share of the loss that a step may remove. See `Rate.cap`.
    """

    def __init__(self, rates: Iterable[Rate], step_limit: float = STEP_LIMIT) -> None:
        self._step_limit = step_limit
        self._rates, groups = list(rates), dict[tuple[float, str], list[Tensor]]()
        self._copies = [
            widened(rate.tensor.detach()) if rate.units is None else torch.zeros_like(rate.tensor)
            for rate in self._rates
        ]
        for rate, copy in zip(self._rates, self._copies, strict=True):
            groups.setdefault((rate.peak, rate.cap), []).append(copy)
        self._groups, self._loss = groups, 0.0
        self._removals = {cap: 0.0 for _, cap in groups if cap}
        self._states = {
            copy: (torch.zeros_like(copy), torch.zeros_like(copy), torch.zeros((), device="cpu"))
            for copy in self._copies
        }

    @torch.no_grad()
    def step(self, done: float, loss: Tensor) -> None:
        """Step on the gradients of `loss` and clear them, at the share `done` of the schedule."""
        # What a step at the peak rates would remove of the loss, to first order, for each cap.
        removals = {cap: loss.new_zeros(()) for cap in self._removals}
        for (tensor, peak, cap, _), copy in zip(self._rates, self._copies, strict=True):
            copy.grad = None if tensor.grad is None else widened(tensor.grad.to_dense())
            tensor.grad = None
            if cap and copy.grad is not None:
                removals[cap] = removals[cap] + peak * copy.grad.abs().sum().to(loss.device)
        if removals:
            latest, *totals = read_together([loss.abs(), *removals.values()])
            self._loss = _MEMORY * self._loss + latest
            for cap, total in zip(removals, totals, strict=True):
                self._removals[cap] = _MEMORY * self._removals[cap] + total
        share = max(0.0, min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP)))
        for (peak, cap), copies in self._groups.items():
            removal = self._removals.get(cap)
            allowed = self._step_limit * self._loss / removal if removal else 1
            self._update(copies, peak * share * min(1, allowed))
        for rate, copy in zip(self._rates, self._copies, strict=True):
            if rate.units is not None:
                # Such a copy starts each step at zero, and so holds only that step.
                rate.tensor.addcmul_(copy, rate.units)
                copy.zero_()
            elif copy.dtype != rate.tensor.dtype:
                rate.tensor.copy_(copy)
        # Inside one autocast block, the narrow copies of the old values would be used again.
        torch.clear_autocast_cache()

    def _update(self, copies: list[Tensor], lr: float) -> None:
        """Use torch's function, since its optimizer class takes a second to import the compiler."""
        if rows := [(c, c.grad, *self._states[c]) for c in copies if c.grad is not None]:
            values, gradients, means, squares, counts = map(list, zip(*rows, strict=True))
            has_complex = any(map(torch.is_complex, values))
            _adam(values, gradients, means, squares, [], counts, has_complex=has_complex, lr=lr)


def peak_rate(rate: float, steps: int) -> float:
    """Divide `rate` by the root of the number of `steps`, so that their noise stays the same."""
    return rate / max(steps, 16) ** 0.5


def rates_for(model: nn.Module, steps: int, lr: float | None) -> list[Rate]:
    """Give each parameter of `model` that trains the rate `lr`, or one for so many `steps`.

    Without `lr`, a rate is in proportion to the size of its parameter. A bias, or a factor that
    starts at zero, takes the size of the weights beside it.
    """
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if lr is not None:
        return [Rate(parameter, lr) for parameter in trained]
    norms = [widened(p.detach()).norm() / max(1, p.numel()) ** 0.5 for p in trained]
    sizes = dict(zip(trained, read_together(norms), strict=True))
    usual = median([size for size in sizes.values() if size] or [1.0])
    for module in model.modules():
        held = [parameter for parameter in module.parameters(recurse=False) if parameter in sizes]
        weights = [sizes[p] for p in held if p.ndim > 1 and sizes[p]]
        for parameter in (p for p in held if p.ndim < 2 or not sizes[p]):
            sizes[parameter] = max(sizes[parameter], min(weights, default=usual))
    return [Rate(p, peak_rate(RELATIVE_RATE * s, steps), "parameters") for p, s in sizes.items()]


def rates_beside_quantized(
    model: nn.Module, matrices: Sequence[QuantizedMatrix], lr: float | None
) -> tuple[list[Rate], float]:
    """Return the rates of the parameters of `model`, and the factor for those of its codes.

    `matrices` are its quantized matrices that train, and `lr` is the rate that the user gave, if
    any. The default is low, since the parameters of such a model are already near their optimum.
    """
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    count = sum(p.numel() for p in trained) + sum(matrix.own_numbers() for matrix in matrices)
    usual = min(_HIGHEST_RATE, 0.5 / math.sqrt(count))
    return [Rate(p, lr or usual, "parameters") for p in trained], (lr or usual) / usual


def scaled(rates: Iterable[Rate], factor: float) -> list[Rate]:
    """Return the `rates` with their peaks multiplied by `factor`."""
    return [rate._replace(peak=rate.peak * factor) for rate in rates]
