"""A table as row offsets + column offsets + left @ rightᵀ, fitted to its known entries."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from wlra_compress.lowrank.factors import balance
from wlra_compress.lowrank.known import Known, Lines

_NO_OFFSETS = 1e30


@dataclass(frozen=True)
class Side:
    """The factor and the offsets of the rows, or of the columns."""

    factor: Tensor
    offsets: Tensor
    penalty: float = 1.0
    """The ridge of the offsets: the variance of the noise over theirs."""


@dataclass(frozen=True)
class RidgeModel:
    rows: Side
    columns: Side
    mean: float = 0.0

    @classmethod
    def empty(cls, known: Known, row_offsets: bool) -> Self:
        rows, columns = (
            Side(known.values.new_zeros(n, 0), known.values.new_zeros(n)) for n in known.shape
        )
        return cls(rows if row_offsets else replace(rows, penalty=_NO_OFFSETS), columns)

    @property
    def rank(self) -> int:
        return self.rows.factor.shape[1]

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        products = (self.rows.factor[rows] * self.columns.factor[columns]).sum(-1)
        return products + self.rows.offsets[rows] + self.columns.offsets[columns] + self.mean


class Sweeps:
    """Alternating least squares on some known entries, which should be centred and of size 1."""

    def __init__(self, known: Known, source: torch.Generator) -> None:
        self._known, self._source = known, source
        self._rows, self._columns = Lines(known), Lines(known.transposed())

    def widened(self, model: RidgeModel, rank: int) -> tuple[RidgeModel, float]:
        """Add the leading directions of the residual. Return the ridge at which they vanish too."""
        known, added = self._known, rank - model.rank
        parts = zip(known.rows.split(2**18), known.columns.split(2**18), strict=True)
        residual = (
            known.values - torch.cat([model.at(*part) for part in parts])
        ) * known.weights**2
        shape = known.shape[1], added
        right = torch.randn(shape, generator=self._source, device="cpu", dtype=torch.float64)
        right, size = right.to(residual), 0.0
        for _ in range(4):
            left = torch.linalg.qr(_times(known, residual, right)).Q
            right, triangle = torch.linalg.qr(_times(known.transposed(), residual, left))
            size = float(triangle[0, 0].abs())
        # A direction that explains the known entries is larger by the share that is unknown.
        length = (size * known.shape[0] * known.shape[1] / float(self._rows.mass.sum())) ** 0.5
        rows = torch.cat([model.rows.factor, torch.zeros_like(left)], 1)
        columns = torch.cat([model.columns.factor, length * right], 1)
        sides = replace(model.rows, factor=rows), replace(model.columns, factor=columns)
        return RidgeModel(*sides, model.mean), size

    def fitted(self, model: RidgeModel, ridge: float, tolerance: float, most: int) -> RidgeModel:
        """Sweep until the squared error changes by the share `tolerance`, or `most` times."""
        rows, columns, mean, before = model.rows, model.columns, model.mean, torch.inf
        for _ in range(most):
            rows, mean, _ = self._solve(self._rows, rows, columns, mean, ridge)
            columns, mean, error = self._solve(self._columns, columns, rows, mean, ridge)
            if model.rank:
                left, right = balance(rows.factor, columns.factor)
                rows, columns = replace(rows, factor=left), replace(columns, factor=right)
            if abs(before - error) <= tolerance * error:
                break
            before = error
        return RidgeModel(rows, columns, mean)

    def _solve(
        self, lines: Lines, own: Side, other: Side, mean: float, ridge: float
    ) -> tuple[Side, float, float]:
        features = torch.cat([other.factor, torch.ones_like(other.offsets)[:, None]], 1)
        penalties = features.new_tensor([ridge] * other.factor.shape[1] + [own.penalty])
        found, error = lines.regress(features, other.offsets + mean, penalties)
        factor, offsets, seen = found[:, :-1], found[:, -1], lines.mass > 0
        if own.penalty == _NO_OFFSETS:
            return replace(own, factor=factor), mean, error
        # One step of expectation-maximization for the mean and the variance of the offsets.
        centre, noise = float(offsets[seen].mean()), error / len(self._known.values) + 1e-12
        offsets = offsets - centre * seen
        variance = (offsets.square() + noise / (lines.mass + own.penalty))[seen].mean()
        return Side(factor, offsets, noise / float(variance)), mean + centre, error


def _times(known: Known, values: Tensor, factor: Tensor) -> Tensor:
    """Multiply the sparse matrix of `values` by `factor`."""
    columns = (
        values.new_zeros(known.shape[0]).index_add_(0, known.rows, values * own[known.columns])
        for own in factor.T.contiguous()
    )
    return torch.stack(list(columns), 1)
