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

_CPU_TILE = 1 << 19
_ACCELERATOR_TILE = 1 << 26
_GATHER_SHARE = 1 / 4
"""Gathered rows land in fresh memory, which is cheap only while there is little of it."""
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

    def tiles(self, dtype: torch.dtype) -> Iterator[Tensor]:
        """Yield all rows in `dtype`: at once if they are stored that way, or else in tiles."""
        if self.weights is None and self.divisor is None and self.matrix.dtype == dtype:
            return iter([self.matrix])
        return (cast(tile, dtype) for _, tile in self.walk())

    def walk(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield each span with its rows, which are valid until the next are asked for."""
        if self.matrix.is_sparse:
            yield slice(None), self.rows(slice(None))
            return
        # Fresh memory for each tile would cost more in page faults than the product itself.
        scratch = self.matrix.new_empty(0)
        for span in spans(self.matrix):
            if scratch.shape != self.matrix[span].shape:
                scratch = torch.empty_like(self.matrix[span])
            yield span, self.rows(span, out=scratch)

    def rows(self, index: slice | Tensor, out: Tensor | None = None) -> Tensor:
        """Return some rows, in `out` if they have to be made. A sparse matrix gives all it has."""
        tile = self.matrix if self.matrix.is_sparse else _take(self.matrix, index)
        if isinstance(self.weights, Tensor):
            tile = torch.mul(tile, _take(self.weights, index), out=out)
        elif is_rank_one(self.weights):
            tile = torch.mul(tile, self.weights.rows[index], out=out).mul_(self.weights.columns)
        elif self.weights is not None:
            tile = torch.mm(self.weights.rows[index], self.weights.columns, out=out).mul_(tile)
        if self.divisor is not None:
            values = torch.nan_to_num(stored(tile), 0.0, 0.0, 0.0, out=out)
            tile = with_values(tile, values.div_(self.divisor))
        return tile

    def sample(self, index: Tensor, scales: Tensor, dtype: torch.dtype) -> "Tiled":
        """Copy the rows at `index`, each times its scale."""
        like = self.matrix
        sample = empty((len(index), like.shape[1]), like.dtype, like.device)
        for span in spans(sample, _GATHER_SHARE):
            rows = self.rows(index[span], out=sample[span])
            torch.mul(rows, scales[span, None].to(sample.dtype), out=sample[span])
        return Tiled(cast(sample, dtype))


class FirstPass(NamedTuple):
    """What the first pass over a matrix finds."""

    matrix: Tiled
    """The matrix, made finite and of moderate size if it was not."""
    rough: Tiled
    """The cheapest source of its tiles in bfloat16."""
    energies: Tensor
    """The squared norms of its rows."""
    total: float
    """Their sum."""


def survey(matrix: Tiled, keep_rough: bool) -> FirstPass | None:
    """Make one pass over `matrix`. Return None if it needs to be `repaired`."""
    keep_rough = keep_rough and not is_rank_one(matrix.weights)
    like = matrix.matrix
    copy = _empty_bfloat16(like) if keep_rough else None
    # Small results that outlive their tiles would split up the heap, and make it grow.
    energies = stored(like).new_empty(len(like))
    least_weight = energies.new_zeros(())
    for span, tile in matrix.walk():
        energies[span] = row_energies(tile)
        if isinstance(matrix.weights, Tensor):
            least_weight.clamp_(max=matrix.weights[span].amin())
        if copy is not None:
            copy[span] = tile
    total = float(energies.sum())
    sound = _SAFE_ENERGY[0] < total < _SAFE_ENERGY[1] and least_weight >= 0
    if matrix.divisor is None and not sound:
        return None
    return FirstPass(matrix, matrix if copy is None else Tiled(copy), energies, total)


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


def spans(matrix: Tensor, share: float = 1.0) -> list[slice]:
    """Cut the rows of `matrix` into tiles that suit its device, or into a `share` of such tiles."""
    n, d = matrix.shape
    height = max(int(share * (_CPU_TILE if matrix.is_cpu else _ACCELERATOR_TILE)) // (d or 1), 64)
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


def _take(matrix: Tensor, index: slice | Tensor) -> Tensor:
    # index_select copies whole rows at a time, where indexing goes entry by entry.
    if isinstance(index, Tensor) and matrix.stride(1) == 1:
        return matrix.index_select(0, index)
    return matrix[index]


def empty(shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocate a large matrix that is about to be written in full."""
    if device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    # NumPy asks Linux for huge pages, which makes the first write three times as fast.
    return torch.from_numpy(np.empty(shape, f"i{dtype.itemsize}")).view(dtype)


def _empty_bfloat16(like: Tensor) -> Tensor:
    n, d = like.shape
    if like.stride(1) == 1:
        return empty((n, d), torch.bfloat16, like.device)
    return empty((d, n), torch.bfloat16, like.device).T
