"""Predicts the missing entries of a table."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import Error, check_count, check_number, wrap_errors
from wlra_compress.lowrank.arrays import Labels, as_tensor, labels_of, like_input
from wlra_compress.lowrank.known import Known, known_entries
from wlra_compress.lowrank.precision import exact_arithmetic, random_source, working_dtype
from wlra_compress.lowrank.ridge_model import AlternatingFit, HeldOutEntries, RidgeModel
from wlra_compress.lowrank.svd.truncated import check_rank

_UNLIKE = 4.0
"""Columns whose spreads differ by more than this are taken to have units of their own."""


@dataclass(frozen=True)
class Units:
    """Entries are fitted as (value - centre) / scale, column by column."""

    centres: Tensor
    scales: Tensor
    weights: Tensor
    """What each column's weights are multiplied by, so that a usual one is 1."""

    @classmethod
    def of(cls, known: Known) -> "Units":
        def sums(values: Tensor) -> Tensor:
            return values.new_zeros(known.shape[1]).index_add_(0, known.columns, values)

        counts = sums(torch.ones_like(known.values))
        size = known.values.abs().max().clamp(min=1e-300)
        values = known.values / size
        centres = (sums(values) / counts).where(counts > 0, values.mean())
        spreads = (sums((values - centres[known.columns]).square()) / counts).sqrt()
        varies = spreads > 1e-12 * centres.abs()
        usual = spreads[varies & (counts >= 5)].sort().values
        tail = len(usual) // 20
        if len(usual) and usual[-1 - tail] > _UNLIKE * usual[tail]:
            scales = spreads.where(varies, usual[tail])
        else:
            centres = values.mean().expand_as(counts)
            scales = values.std(correction=0).clamp(min=1e-12).expand_as(counts)
        # Weights that are all alike only mark the known entries.
        even = known.weights.max() == known.weights.min()
        factors = torch.ones_like(scales) if even else scales
        usual_weight = (known.weights * factors[known.columns]).median()
        return cls(size * centres, size * scales, factors / usual_weight)

    def applied(self, known: Known) -> Known:
        values = (known.values - self.centres[known.columns]) / self.scales[known.columns]
        return known._replace(values=values, weights=known.weights * self.weights[known.columns])


@dataclass(frozen=True, eq=False)
class Completion:
    """A model of every entry of a table. Its arrays are of the kind that the table was."""

    rank: int
    """0 if the offsets alone predict best."""
    ridge: float
    """The penalty on the factors, for entries of variance 1 and a median weight of 1."""
    held_out_error: float
    """The weighted root mean square error on known entries that a fit did not see."""
    baseline_error: float
    """The same for the row and column offsets alone."""
    _model: RidgeModel = field(repr=False)
    _units: Units = field(repr=False)
    _known: Known = field(repr=False)
    _like: Tensor = field(repr=False)
    _numpy: bool = field(repr=False)
    _labels: Labels | None = field(repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self._known.shape

    @property
    def left(self) -> Any:
        """(n, rank + 2). The last two columns are the row offsets and ones."""
        return self._array(self._factors()[0])

    @property
    def right(self) -> Any:
        """(rank + 2, d), so that the predictions are left @ right."""
        return self._array(self._factors()[1])

    def to_dense(self) -> Any:
        """Return the (n, d) predictions, also for the entries that are known."""
        return self._table(torch.matmul(*self._factors()))

    def filled(self) -> Any:
        """Return the (n, d) table, with its known entries as they were."""
        table = torch.matmul(*self._factors())
        table[self._known.rows, self._known.columns] = self._known.values
        return self._table(table)

    def predict(self, rows: Any, columns: Any) -> Any:
        """Return the entries at these positions, without building the table."""
        at = [as_tensor("A position", axis).to(self._known.rows.device) for axis in (rows, columns)]
        with wrap_errors("Could not look up these entries", f"Pass positions within {self.shape}."):
            values = self._model.at(*at) * self._units.scales[at[1]] + self._units.centres[at[1]]
        return self._array(values)

    def _factors(self) -> tuple[Tensor, Tensor]:
        rows, columns, units = self._model.rows, self._model.columns, self._units
        offsets = columns.offsets + self._model.mean + units.centres / units.scales
        left = torch.column_stack([rows.factor, rows.offsets, torch.ones_like(rows.offsets)])
        right = torch.column_stack([columns.factor, torch.ones_like(offsets), offsets])
        return left, right.T * units.scales

    def _array(self, values: Tensor) -> Any:
        return like_input(values.to(self._like), self._numpy)

    def _table(self, values: Tensor) -> Any:
        array = self._array(values)
        return array if self._labels is None else self._labels.frame(array)


def complete(
    A: Any,
    W: Any = None,
    rank: int | None = None,
    *,
    ridge: float | None = None,
    row_offsets: bool = True,
    seed: int = 0,
    progress: bool = True,
) -> Completion:
    """Model the (n, d) table `A` as row offsets + column offsets + a matrix of low rank.

    Args:
        A: A tensor, array or frame. NaN, a mask, a weight of 0 or a sparse matrix's absent entries
            mark what is missing.
        W: A weight for each entry, such as 1 / uncertainty.
        rank: If left out, the one with the least error on entries that are held out.
        ridge: The penalty on the factors, which is otherwise chosen in the same way.
        row_offsets: False leaves those out, as principal component analysis does.
        seed: The same seed gives the same result.
        progress: Show a progress bar.
    """
    known, matrix = known_entries(A, W)
    rank = None if rank is None else check_rank(rank, known.shape)
    ridge = None if ridge is None else check_number("ridge", ridge)
    source = random_source(check_count("seed", seed, least=0))
    if len(known.values) < 2:
        raise Error(f"A has {len(known.values)} known entries. Pass a table with more.")
    with exact_arithmetic(matrix.device):
        units = Units.of(known)
        scaled = units.applied(known)
        holdout = HeldOutEntries(scaled, source)
        baseline = holdout.offsets_alone(row_offsets)
        best = holdout.best(baseline, rank, ridge, progress)
        misses = (holdout.errors(trial.models) for trial in (best, baseline))
        errors = [_root_mean_square(holdout.held, each, units) for each in misses]
        del holdout
        model = AlternatingFit(scaled, source).fitted(best.models[0], best.ridge, 1e-3, 30)
    like = torch.empty(0, dtype=working_dtype(matrix.dtype), device=matrix.device)
    kind = like, not isinstance(A, Tensor), labels_of(A)
    return Completion(model.rank, best.ridge, errors[0], errors[1], model, units, known, *kind)


def _root_mean_square(held: Known, errors: Tensor, units: Units) -> float:
    weights = held.weights / units.weights[held.columns]
    weights = weights / weights.max()
    return float((errors * units.scales[held.columns] * weights).norm() / weights.norm())
