"""A table as offsets + left @ rightᵀ, with its rank and ridge picked on held-out entries."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.factors import balance
from wlra_compress.lowrank.known import Known, Lines
from wlra_compress.progress import track

_NO_OFFSETS = 1e30
_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 38, 48, 60)
_SHARE, _MOST_HELD = 0.1, 200_000
_FEW_ENTRIES, _FOLDS = 3000, 3
"""A table with no more entries has this many held-out parts, since one would be too noisy."""
_WORTHWHILE, _PATIENCE = 0.003, 2
_RIDGE_STEP, _RIDGE_RANGE = 2.0, 1e-7
_TOLERANCE, _SWEEPS = 3e-3, 12


@dataclass(frozen=True)
class RidgeSide:
    """The factor and the offsets of the rows, or of the columns."""

    factor: Tensor
    offsets: Tensor
    penalty: float = 1.0
    """The ridge of the offsets: the variance of the noise over theirs."""


@dataclass(frozen=True)
class RidgeModel:
    rows: RidgeSide
    columns: RidgeSide
    mean: float = 0.0

    @classmethod
    def empty(cls, known: Known, row_offsets: bool) -> Self:
        zeros = known.values.new_zeros
        rows, columns = (RidgeSide(zeros(n, 0), zeros(n)) for n in known.shape)
        return cls(rows if row_offsets else replace(rows, penalty=_NO_OFFSETS), columns)

    @property
    def rank(self) -> int:
        return self.rows.factor.shape[1]

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        products = (self.rows.factor[rows] * self.columns.factor[columns]).sum(-1)
        return products + self.rows.offsets[rows] + self.columns.offsets[columns] + self.mean


class AlternatingFit:
    """Alternating least squares on some known entries, which should be centred and of size 1."""

    def __init__(self, known: Known, source: torch.Generator) -> None:
        self._known, self._source = known, source
        self._rows, self._columns = Lines(known), Lines(known.transposed())

    def widened(self, model: RidgeModel, rank: int) -> tuple[RidgeModel, float]:
        """Add the leading directions of the residual. Return the ridge at which they vanish too."""
        known, added = self._known, rank - model.rank
        parts = zip(known.rows.split(2**18), known.columns.split(2**18), strict=True)
        fitted = torch.cat([model.at(*part) for part in parts])
        residual = (known.values - fitted) * known.weights**2
        shape = known.shape[1], added
        right = torch.randn(shape, generator=self._source, device="cpu", dtype=torch.float64)
        right, size = right.to(residual), 0.0
        for _ in range(4):
            left = linalg.qr(_times(known, residual, right)).Q
            right, triangle = linalg.qr(_times(known.transposed(), residual, left))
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
        self, lines: Lines, side: RidgeSide, other: RidgeSide, mean: float, ridge: float
    ) -> tuple[RidgeSide, float, float]:
        features = torch.cat([other.factor, torch.ones_like(other.offsets)[:, None]], 1)
        penalties = features.new_tensor([ridge] * other.factor.shape[1] + [side.penalty])
        found, error = lines.regress(features, other.offsets + mean, penalties)
        factor, offsets, seen = found[:, :-1], found[:, -1], lines.mass > 0
        if side.penalty == _NO_OFFSETS:
            return replace(side, factor=factor), mean, error
        # One step of expectation-maximization for the mean and the variance of the offsets.
        centre, noise = float(offsets[seen].mean()), error / len(self._known.values) + 1e-12
        offsets = offsets - centre * seen
        variance = (offsets.square() + noise / (lines.mass + side.penalty))[seen].mean()
        return RidgeSide(factor, offsets, noise / float(variance)), mean + centre, error


def _times(known: Known, values: Tensor, factor: Tensor) -> Tensor:
    """Multiply the sparse matrix of `values` by `factor`."""
    columns = (
        values.new_zeros(known.shape[0]).index_add_(0, known.rows, values * column[known.columns])
        for column in factor.T.contiguous()
    )
    return torch.stack(list(columns), 1)


class RidgeTrial(NamedTuple):
    error: float
    ridge: float
    models: list[RidgeModel]
    """One for each held-out part."""


class HeldOutEntries:
    def __init__(self, known: Known, source: torch.Generator) -> None:
        count, self._shape = len(known.values), known.shape
        order = torch.randperm(count, generator=source, device="cpu").to(known.rows.device)
        parts = order.split(min(math.ceil(_SHARE * count), _MOST_HELD))
        self._held, self._sweeps = list[Known](), list[AlternatingFit]()
        for part in parts[: _FOLDS if count <= _FEW_ENTRIES else 1]:
            kept = torch.ones_like(order, dtype=torch.bool).index_fill_(0, part, False)
            self._held.append(known.only(part))
            self._sweeps.append(AlternatingFit(known.only(kept), source))
        self.held = known.only(torch.cat(parts[: len(self._held)]))
        """The entries of all held-out parts."""

    def offsets_alone(self, row_offsets: bool) -> RidgeTrial:
        return self._trial([RidgeModel.empty(held, row_offsets) for held in self._held], 0)

    def best(
        self, start: RidgeTrial, rank: int | None, ridge: float | None, progress: bool
    ) -> RidgeTrial:
        """Raise the rank until that stops helping, and choose what is not given."""
        ranks = [rank] if rank else [tried for tried in _RANKS if tried <= min(self._shape)]
        best, last, failures = start, start, 0
        for tried in track(ranks, "Choosing a rank", progress):
            last = self._at_rank(last, tried, ridge)
            if rank or last.error < (1 - _WORTHWHILE) * best.error:
                best, failures = last, 0
            elif (failures := failures + 1) >= _PATIENCE:
                break
            if best.error < 1e-5 * start.error:
                break
        return best

    def errors(self, models: list[RidgeModel]) -> Tensor:
        """Return the errors on the `held` entries, each part's by its own model."""
        pairs = zip(models, self._held, strict=True)
        return torch.cat([model.at(held.rows, held.columns) - held.values for model, held in pairs])

    def _at_rank(self, last: RidgeTrial, rank: int, ridge: float | None) -> RidgeTrial:
        """Walk down the ridges from where the new directions begin to count."""
        widened = [
            sweeps.widened(m, rank) for sweeps, m in zip(self._sweeps, last.models, strict=True)
        ]
        models, top = [model for model, _ in widened], max(widened[0][1], 1e-12)
        if ridge is not None:
            return self._trial(models, ridge, sweeps=4 * _SWEEPS)
        best = trial = self._trial(models, top / _RIDGE_STEP)
        failures = 0
        while failures < _PATIENCE and trial.ridge > _RIDGE_RANGE * top:
            trial = self._trial(trial.models, trial.ridge / _RIDGE_STEP)
            failures = 0 if trial.error < (1 - _WORTHWHILE) * best.error else failures + 1
            # A clear rise needs no second look.
            failures += trial.error > (1 + 3 * _WORTHWHILE) * best.error
            best = min(best, trial, key=lambda each: each.error)
        return best

    def _trial(self, models: list[RidgeModel], ridge: float, sweeps: int = _SWEEPS) -> RidgeTrial:
        pairs = zip(self._sweeps, models, strict=True)
        models = [fold.fitted(model, ridge, _TOLERANCE, sweeps) for fold, model in pairs]
        return RidgeTrial(float((self.errors(models) * self.held.weights).norm()), ridge, models)
