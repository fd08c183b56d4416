"""Running moments of rows or of a sample of them, in memory that does not grow with the data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from wlra_compress.distributed import Communicator
from wlra_compress.lowrank.gram import add_gram_, mirror_
from wlra_compress.lowrank.sketch import LowRankCovariance, folded
from wlra_compress.scalars import read_together

_TINY = 1e-30
_TURNS = 6


class Moments:
    """The weighted mean and covariance of rows, and their covariance with `paired` more columns.

    Each batch is centred before it is multiplied, so a large mean costs no precision. With a
    `rank`, only a sketch of the covariance is kept.
    """

    def __init__(self, width: int, like: Tensor, paired: int = 0, rank: int = 0) -> None:
        self.weight, self.rank = like.new_zeros(()), rank
        self.mean, self.paired_mean = like.new_zeros(width), like.new_zeros(paired)
        self.scatter, self.cross = (
            like.new_zeros(rank or width, width),
            like.new_zeros(paired, width),
        )
        self._variances = like.new_zeros(width if rank else 0)

    def add(
        self,
        rows: Tensor,
        weights: Tensor | None,
        paired: Tensor | None = None,
        rough: bool = False,
    ) -> None:
        """Take in (count, width) rows with (count,) weights, in bfloat16 if `rough` will do."""
        if weights is None:
            weights = rows.new_ones(len(rows))
        added = weights.sum()
        share = added / (self.weight + added).clamp(min=_TINY)
        fractions, roots = weights / added.clamp(min=_TINY), weights.sqrt()[:, None]

        def deviations(values: Tensor, mean: Tensor) -> Tensor:
            # About this centre, the batch's scatter includes the term for the mean's own move.
            batch_mean = fractions @ values
            centre = batch_mean.lerp(mean, (1 - share).sqrt())
            mean.lerp_(batch_mean, share)
            return (values - centre).mul_(roots)

        rows = deviations(rows, self.mean)
        if self.rank:
            self._variances += torch.linalg.vector_norm(rows, dim=0).square()
            self.scatter.addmm_(folded(rows, self.rank).T, rows)
        else:
            add_gram_(self.scatter, rows := rounded(rows, rough))
        if paired is not None:
            self.cross += deviations(paired, self.paired_mean).to(rows).T @ rows
        self.weight += added

    def decay_(self, factor: Tensor) -> None:
        for total in (self.weight, self.scatter, self.cross, self._variances):
            total *= factor

    def finish_(self, comm: Communicator) -> None:
        """Pool all processes' sums, and turn them into `covariance` and `cross`."""
        weight = self.weight.clone()
        means = [self.mean * weight, self.paired_mean * weight]
        comm.sum_([weight, *means])
        weight = weight.clamp(min=_TINY)
        mean, paired_mean = (total / weight for total in means)
        if comm.size > 1:
            offset = self.mean - mean
            left = folded(offset, self.rank) if self.rank else offset
            self.scatter.addr_(left, offset * self.weight)
            self._variances += (offset.square() * self.weight)[: len(self._variances)]
            self.cross.addr_(self.paired_mean - paired_mean, offset * self.weight)
            comm.sum_([self.scatter, self.cross, self._variances])
        self.mean, self.paired_mean = mean, paired_mean
        self.cross /= weight
        self.covariance: Any = self.scatter.div_(weight)
        if self.rank:
            self.covariance = LowRankCovariance.of(self.scatter, self._variances / weight)
        else:
            mirror_(self.scatter)


def rounded(rows: Tensor, rough: bool) -> Tensor:
    """Return float32 `rows` on the CPU in bfloat16, if `rough` products will do."""
    return rows.bfloat16() if rough and rows.dtype == torch.float32 and rows.is_cpu else rows


class RowCount:
    """Kish's effective number of weighted rows: (Σw)² / Σw²."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._weight, self._inverse = like.new_zeros(()), like.new_zeros(())

    def add(self, count: int, weights: Tensor | None) -> None:
        """Take in the `weights` of some rows, or `count` rows that weigh alike."""
        weights = self._like.new_ones(count) if weights is None else weights
        total = (self._weight + weights.sum()).clamp(min=_TINY)
        # As shares of the total, the squares stay in range at any scale of the weights.
        old = self._inverse * (self._weight / total).square()
        self._weight, self._inverse = total, old + (weights / total).square().sum()

    def decay_(self, factor: Tensor) -> None:
        self._weight = self._weight * factor

    def sums(self) -> list[Tensor]:
        return [self._weight, self._inverse]


def pooled_counts(counts: list[RowCount], comm: Communicator) -> list[float]:
    """Return each count over the rows of all processes."""
    shares = comm.gather(read_together([total for count in counts for total in count.sums()]))
    pairs = [list(zip(share[::2], share[1::2], strict=True)) for share in shares]
    return [
        sum(w for w, _ in sums) ** 2 / squares
        if (squares := sum(w * w * i for w, i in sums))
        else 0
        for sums in zip(*pairs, strict=True)
    ]


def add_fisher_(total: Tensor, inputs: Tensor, gradients: Tensor) -> None:
    """Add each example's squared weight gradient to `total`, which is (outputs, inputs).

    Both arguments are (examples, positions, features).
    """
    if inputs.shape[1] == 1:
        total.addmm_(gradients[:, 0].square().T, inputs[:, 0].square())
        return
    # An example's gradient is summed over its positions before it is squared.
    chunk = max(1, 2**22 // total.numel())
    for x, g in zip(inputs.split(chunk), gradients.split(chunk), strict=True):
        total += torch.bmm(g.mT, x).square_().sum(0)


class Density(NamedTuple):
    """The rows that are enough for a covariance: this many, or more for a wide one."""

    least: int
    per_dimension: int


FINE = Density(16384, 16)
"""For the inputs that a layer is fitted on, and for the gradients that guide error feedback."""
ROUGH = Density(6144, 2)
"""For what only weights an error, or shares out a budget."""


@dataclass(frozen=True)
class Sampling:
    """How to sample data of so many `examples`."""

    examples: int
    gradients: Density
    """How densely output gradients are sampled. For inputs, that follows from the refit."""

    def thinned(self, weights: Tensor, width: int, size: int, density: Density) -> Tensor:
        """Thin out the (rows,) `weights` of a batch of `size`, and keep their expected values.

        A row's chance goes with its weight, and rows are taken at even steps of those chances.
        Only positions are sampled: a layer with one row an example keeps all.
        """
        least, per_dimension = density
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
