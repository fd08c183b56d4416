"""W∘A as a tall matrix that is made a few rows at a time, while they are in the cache."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.lowrank.entries import check_weights, finite, peak, stored, with_values
from wlra_compress.lowrank.precision import cast
from wlra_compress.lowrank.weights.low_rank import LowRankWeights, is_rank_one

_CPU_TILE = 1 << 20
_ACCELERATOR_TILE = 1 << 26
_SAFE_ENERGY = (1e-16, 1e16)
"""Sums of squares whose own squares still fit float32."""


@dataclass(frozen=True)
class Tiled:
    """`weights`∘`matrix`, of shape (n, d). A sparse `matrix` has no weights, and is one tile."""

    matrix: Tensor
    weights: Tensor | LowRankWeights | None = None
    divisor: float | None = None
    """If set, non-finite entries count as 0, and the rest are divided by this."""

    def transposed(self) -> Self:
        weights = self.weights
        if isinstance(weights, LowRankWeights):
            weights = LowRankWeights(weights.columns.T, weights.rows.T)
        elif weights is not None:
            weights = weights.T
        matrix = self.matrix.T.coalesce() if self.matrix.is_sparse else self.matrix.T
        return replace(self, matrix=matrix, weights=weights)

    def spans(self) -> list[slice]:
        """Return the rows of each tile."""
        return [slice(None)] if self.matrix.is_sparse else spans(self.matrix)

    def tiles(self, dtype: torch.dtype) -> Iterator[Tensor]:
        """Yield all rows in `dtype`: at once if they are stored that way, or else in tiles."""
        if self.weights is None and self.divisor is None and self.matrix.dtype == dtype:
            return iter([self.matrix])
        return (cast(self.rows(span), dtype) for span in self.spans())

    def rows(self, index: slice | Tensor) -> Tensor:
        """Return some rows. A sparse matrix gives all that it has."""
        tile = self.matrix if self.matrix.is_sparse else self.matrix[index]
        if isinstance(self.weights, Tensor):
            tile = tile * self.weights[index]
        elif is_rank_one(self.weights):
            tile = (tile * self.weights.rows[index]).mul_(self.weights.columns)
        elif self.weights is not None:
            tile = (self.weights.rows[index] @ self.weights.columns).mul_(tile)
        if self.divisor is not None:
            tile = with_values(tile, stored(tile).nan_to_num(0.0, 0.0, 0.0).div_(self.divisor))
        return tile


class Survey(NamedTuple):
    """What the first pass over a matrix finds."""

    matrix: Tiled
    """The matrix, made finite and of moderate size if it was not."""
    rough: Tiled
    """The cheapest source of its tiles in bfloat16."""
    energies: Tensor
    """The squared norms of its rows."""
    total: float
    """Their sum."""


def survey(matrix: Tiled, keep_rough: bool) -> Survey | None:
    """Make one pass over `matrix`. Return None if it needs to be `repaired`."""
    keep_rough = keep_rough and not is_rank_one(matrix.weights)
    copy = _empty_bfloat16(matrix.matrix) if keep_rough else None
    # Small results that outlive their tiles would split up the heap, and make it grow.
    energies = stored(matrix.matrix).new_empty(len(matrix.matrix))
    least_weight = energies.new_zeros(())
    for span in matrix.spans():
        tile = matrix.rows(span)
        energies[span] = row_energies(tile)
        if isinstance(matrix.weights, Tensor):
            least_weight.clamp_(max=matrix.weights[span].amin())
        if copy is not None:
            copy[span] = tile
        del tile
    total = float(energies.sum())
    sound = _SAFE_ENERGY[0] < total < _SAFE_ENERGY[1] and least_weight >= 0
    if matrix.divisor is None and not sound:
        return None
    return Survey(matrix, matrix if copy is None else Tiled(copy), energies, total)


def repaired(matrix: Tiled) -> Tiled:
    """Refuse the entry that spoils a survey, or else skip missing entries and rescale."""
    weights = matrix.weights
    weights = weights.to_dense() if isinstance(weights, LowRankWeights) else weights
    heaviest = 1.0 if weights is None else check_weights(weights)
    bound = heaviest * peak(finite("A", matrix.matrix, 1.0 if weights is None else weights))
    limits = torch.finfo(matrix.matrix.dtype)
    if weights is not None and bound and not limits.tiny / limits.eps < bound < limits.max:
        raise Error(f"W∘A is of size {bound:.0e}, beyond {limits.dtype}. Rescale A or W.")
    largest = max(map(peak, replace(matrix, divisor=1.0).tiles(matrix.matrix.dtype)))
    return replace(matrix, divisor=2.0 ** math.floor(math.log2(max(largest, limits.tiny))))


def spans(matrix: Tensor) -> list[slice]:
    """Cut the rows of `matrix` into tiles that suit its device."""
    n, d = matrix.shape
    height = max((_CPU_TILE if matrix.is_cpu else _ACCELERATOR_TILE) // (d or 1), 64)
    return [slice(start, start + height) for start in range(0, n or 1, height)]


def row_energies(matrix: Tensor) -> Tensor:
    """Return the squared norm of each row of a dense or sparse matrix."""
    if matrix.is_sparse:
        squares = matrix.values().square()
        return squares.new_zeros(len(matrix)).index_add_(0, matrix.indices()[0], squares)
    if matrix.stride(1) == 1:
        return torch.linalg.vector_norm(matrix, dim=1).square_()
    # vector_norm is not vectorized across memory.
    return matrix.square().sum(1)


def _empty_bfloat16(like: Tensor) -> Tensor:
    # NumPy asks Linux for huge pages, which makes the first write three times as fast.
    array = np.empty(like.shape, np.int16, order="C" if like.stride(1) == 1 else "F")
    return torch.from_numpy(array).view(torch.bfloat16)
