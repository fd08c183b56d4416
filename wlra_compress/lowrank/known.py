"""The known entries of a table, in memory that grows with their number alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.arrays import aligned, as_matrix
from wlra_compress.lowrank.entries import entries_at
from wlra_compress.lowrank.precision import double
from wlra_compress.lowrank.problem import as_weight_matrix, check_same_device, check_same_shape
from wlra_compress.lowrank.weights.base import Weights
from wlra_compress.lowrank.weights.structured import is_sparse

_PADDING = 1.3
_ENTRIES_AT_ONCE = 2**16


class Known(NamedTuple):
    """Four vectors of one length. Values and weights are float64, and weights are above 0."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    weights: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Tensor, weights: Tensor | Weights | None) -> Self:
        """Take the entries that are stored, are not NaN, and have a weight."""
        if weights is not None and is_sparse(weights):
            weights = weights.sparse_part()
        if isinstance(weights, Tensor) and weights.is_sparse:
            # A sparse W lists the known entries, and so makes known the zeros that A leaves out.
            rows, columns = weights.indices()
        else:
            rows, columns = matrix.indices() if matrix.is_sparse else (matrix == matrix).nonzero().T
        values = double(entries_at(matrix, rows, columns))
        if weights is None:
            entries = torch.ones_like(values)
        elif isinstance(weights, Weights):
            entries = double(weights.at(rows, columns))
        else:
            entries = double(entries_at(weights, rows, columns))
        shape = matrix.shape[0], matrix.shape[1]
        known = cls(rows.to(values.device), columns.to(values.device), values, entries, shape)
        known = known.only((entries != 0) & ~values.isnan())
        for name, entries, bad in (
            ("A", known.values, known.values.isinf()),
            ("W", known.weights, ~(known.weights.isfinite() & (known.weights > 0))),
        ):
            if bad.any():
                at = bad.nonzero()[0, 0]
                raise Error(
                    f"{name}[{known.rows[at]}, {known.columns[at]}] is {entries[at]:g}. Pass "
                    "finite values and weights of 0 or more, or mark that entry with NaN in A."
                )
        return known

    def only(self, which: Tensor) -> Self:
        rows, columns, values, weights = (vector[which] for vector in self[:4])
        return type(self)(rows, columns, values, weights, self.shape)

    def transposed(self) -> Self:
        return type(self)(self.columns, self.rows, self.values, self.weights, self.shape[::-1])


def known_entries(A: Any, W: Any) -> tuple[Known, Tensor]:
    """Return the known entries of the caller's table, and the table as a tensor."""
    matrix, weights = as_matrix("A", A), aligned(W, A)
    if isinstance(weights, Weights):
        weights.validate()
        weights = weights.to(matrix.device, torch.float64 if not matrix.is_mps else torch.float32)
    elif weights is not None:
        weights = as_weight_matrix(weights)
        check_same_device(matrix, weights)
    if weights is not None:
        check_same_shape(matrix, weights)
    return Known.of(matrix, weights), matrix


class Lines:
    """The entries row by row, for one small regression a row in O(entries · k² + rows · k³).

    Rows of about one length are padded to a block, so that each block is one batched product.
    """

    def __init__(self, known: Known) -> None:
        self._count = known.shape[0]
        lengths = known.rows.bincount(minlength=self._count)
        order, ends = known.rows.argsort(stable=True), lengths.cumsum(0)
        self._blocks = []
        for rows in _of_like_length(lengths):
            steps = torch.arange(int(lengths[rows[-1]]), device=rows.device)
            real = steps < lengths[rows, None]
            at = order[(ends[rows, None] - 1 - steps).clamp(min=0)]
            weights = known.weights[at] * real
            self._blocks.append((rows, known.columns[at], known.values[at], weights))
        self.mass = known.weights.new_zeros(self._count).index_add_(0, known.rows, known.weights**2)
        """Each row's sum of squared weights."""

    def regress(self, features: Tensor, shifts: Tensor, penalties: Tensor) -> tuple[Tensor, float]:
        """Fit each row's values, less the (columns,) `shifts`, by the (columns, k) `features`.

        Return the (rows, k) coefficients under (k,) ridge `penalties`, and the squared error.
        """
        table = torch.cat([features, -shifts[:, None]], 1)
        found, error = table.new_zeros(self._count, len(penalties)), table.new_zeros(())
        for rows, columns, values, weights in self._blocks:
            block = table.index_select(0, columns.flatten()).view(*columns.shape, -1)
            block[..., -1] += values
            block *= weights[..., None]
            products = block.mT @ block
            grams, targets = products[:, :-1, :-1], products[:, :-1, -1:]
            diagonals = grams.diagonal(dim1=1, dim2=2)
            damping = penalties + 1e-14 * diagonals.sum(1, keepdim=True)
            diagonals += damping
            solved = linalg.cholesky_solve(targets, linalg.cholesky_ex(grams).L)[..., 0]
            found[rows] = solved
            error += (
                products[:, -1, -1].sum() - (solved * (targets[..., 0] + damping * solved)).sum()
            )
        return found, max(float(error), 0)


def _of_like_length(lengths: Tensor) -> Iterator[Tensor]:
    lengths, rows = lengths.sort(stable=True)
    start = int((lengths == 0).sum())
    while start < len(rows):
        longest = int(lengths[start] * _PADDING) + 8
        stop = int(torch.searchsorted(lengths, longest, right=True))
        stop = min(stop, start + max(1, _ENTRIES_AT_ONCE // longest))
        yield rows[start:stop]
        start = stop
