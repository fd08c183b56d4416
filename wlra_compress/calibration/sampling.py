"""Estimates a covariance from some of its rows, where there are many more than it needs."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_TURNS = 6


class Density(NamedTuple):
    """The rows that are enough for a covariance: this many, or more for a wide one."""

    least: int
    per_dimension: int


FINE = Density(16384, 16)
"""For the inputs that a layer is fitted on, and for all that rounding uses."""
ROUGH = Density(6144, 2)
"""For what only weights an error or shares out rank."""


@dataclass(frozen=True)
class Sampling:
    """How to sample data of so many `examples`."""

    examples: int
    density: Density

    def thinned(self, weights: Tensor, width: int, size: int, fine: bool = False) -> Tensor:
        """Thin out the (rows,) `weights` of a batch of `size`, and keep their expected values.

        A row's chance goes with its weight, and rows are taken at even steps of those chances.
        Only positions are sampled: a layer with one row an example keeps all.
        """
        least, per_dimension = FINE if fine else self.density
        quota = max(least, per_dimension * width) * size / self.examples
        if len(weights) <= size or not weights.is_cpu or int(weights.count_nonzero()) <= quota:
            return weights
        shares = weights.double() / weights.sum(dtype=torch.float64)
        chances = shares * quota
        for _ in range(_TURNS):
            # What the certain rows cannot take of the quota goes to the others.
            chances = (chances * (quota / chances.clamp(max=1).sum())).clamp(max=1)
        passed = (chances.cumsum(0) + 0.5).floor()
        taken = passed.diff(prepend=passed.new_zeros(1)) > 0
        return torch.where(taken | ~weights.isfinite(), weights / chances.to(weights), 0)


def counted_rows(weights: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    """Return the weights that are not 0 and their places, or all weights and None.

    Padding and thinning can leave out most of a batch. On a GPU, finding it would cost a sync.
    """
    if weights is None or not weights.is_cpu or weights.all():
        return weights, None
    rows = weights.nonzero()[:, 0]
    return weights[rows], rows
