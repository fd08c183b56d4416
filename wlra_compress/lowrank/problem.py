"""A matrix and its weights, in the forms that the solvers ask for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.lowrank.arrays import aligned, as_matrix
from wlra_compress.lowrank.entries import check_weights, entries_at, finite, with_values
from wlra_compress.lowrank.precision import working_dtype
from wlra_compress.lowrank.svd.tiled import Tiled
from wlra_compress.lowrank.weights.base import Weights
from wlra_compress.lowrank.weights.families import sparse_weights
from wlra_compress.lowrank.weights.low_rank import LowRankWeights
from wlra_compress.lowrank.weights.structured import is_sparse


class Observed(NamedTuple):
    """A and W, both dense or both sparse with one pattern. A is 0 where W is."""

    matrix: Tensor
    weights: Tensor
    heaviest: float
    """The largest weight, or 1 if all are 0."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A and W, of one shape, dtype and device. A is sparse only if W is compact.

    Single entries are checked by the first pass that reads them, to spare a pass over memory.
    """

    matrix: Tensor
    weights: Tensor | Weights
    rank: int = 1
    seed: int = 0
    progress: bool = False

    @cached_property
    def _dense_checked(self) -> tuple[Tensor, Tensor, float]:
        weights = self.weights.to_dense()
        heaviest = check_weights(weights) or 1.0
        return finite("A", self.matrix, weights), weights, heaviest

    @cached_property
    def checked(self) -> Tensor:
        """A, with 0 for NaN and infinity where W is 0."""
        if isinstance(self.weights, Tensor):
            return self._dense_checked[0]
        if self.matrix.is_sparse:
            return finite("A", self.matrix, self.weights.at(*self.matrix.indices()))
        return self.matrix if self.matrix.sum().isfinite() else self._dense_checked[0]

    @cached_property
    def observed(self) -> Observed:
        if not self.matrix.is_sparse:
            matrix, weights, heaviest = self._dense_checked
            # Multiplying by the sign is several times as fast as a mask.
            matrix = matrix if weights.amin() > 0 else weights.sign().mul_(matrix)
            return Observed(matrix, weights, heaviest)
        if not is_sparse(self.weights):
            raise Error(
                "With a sparse A, this method needs a sparse W. "
                "Use `method='svd_w'` or 'columns', or pass A as a dense matrix."
            )
        weights = self.weights.sparse_part()
        values = entries_at(self.checked, *weights.indices()) * weights.values().sign()
        return Observed(with_values(weights, values), weights, check_weights(weights) or 1.0)

    def dense(self) -> tuple[Tensor, Tensor]:
        """Return A and W as `observed` does, with W scaled to at most 1."""
        if self.matrix.is_sparse:
            raise Error(
                "This method cannot work on a sparse A. "
                "Use `method='auto'`, 'svd_w' or 'columns', or pass A as a dense matrix."
            )
        matrix, weights, heaviest = self.observed
        return matrix, weights / heaviest

    def reweighted(self) -> Tiled:
        """Return W∘A, unformed if it is dense."""
        if isinstance(self.weights, Weights) and self.matrix.is_sparse:
            return Tiled(self.weights.multiply(self.checked))
        if isinstance(self.weights, LowRankWeights):
            return Tiled(self.matrix, self.weights)
        return Tiled(self.matrix, self.weights.to_dense())


def as_inputs(
    matrix: Any, weights: Any, least: torch.dtype = torch.float32
) -> tuple[Tensor, Tensor | Weights]:
    """Bring the caller's A and W to the form that `Problem` holds, in `least` or a wider dtype."""
    masked = as_matrix("A", matrix.mask) if np.ma.is_masked(matrix) else None
    matrix, weights = as_matrix("A", matrix), as_weights(aligned(weights, matrix))
    check_same_shape(matrix, weights)
    if masked is not None:
        weights = weights.to_dense().cpu().masked_fill(masked, 0)
    if isinstance(weights, Weights):
        dtype = working_dtype(least, matrix.dtype)
        return matrix.to(dtype), weights.to(matrix.device, dtype)
    check_same_device(matrix, weights)
    dtype = working_dtype(least, matrix.dtype, weights.dtype)
    return matrix.to_dense().to(dtype), weights.to(dtype)


def as_weights(weights: Any) -> Tensor | Weights:
    """Return W as a dense tensor, or in a compact form that has been checked."""
    if isinstance(weights, Weights):
        weights.validate()
        return weights
    weights = as_weight_matrix(weights)
    if weights.is_sparse:
        check_weights(weights.to(torch.promote_types(weights.dtype, torch.float32)))
        return sparse_weights(weights)
    return weights


def as_weight_matrix(weights: Any) -> Tensor:
    """Return W as a dense or a sparse tensor, with 0 where it is masked."""
    return as_matrix("W", weights.filled(0) if np.ma.isMaskedArray(weights) else weights)


def check_same_shape(matrix: Tensor, weights: Tensor | Weights) -> None:
    if tuple(weights.shape) != tuple(matrix.shape):
        raise Error(
            f"A has shape {tuple(matrix.shape)} and W has shape {tuple(weights.shape)}. "
            "Pass one weight for each entry of A."
        )


def check_same_device(matrix: Tensor, weights: Tensor) -> None:
    if weights.device != matrix.device:
        raise Error(f"A is on {matrix.device} and W is on {weights.device}. Move both to one.")
