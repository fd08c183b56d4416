"""What a solver returns."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.weights.base import Weights, inverse
from wlra_compress.lowrank.weights.low_rank import is_rank_one


class Subset(NamedTuple):
    """Column `indices` (c,) and a float64 `mix` (c, k), with left = (W∘A)[:, indices] @ mix."""

    indices: Tensor
    mix: Tensor


@dataclass(frozen=True, eq=False)
class FactorPair:
    """The matrix left @ right, divided entry by entry by `weights` if there are any."""

    left: Tensor
    right: Tensor
    weights: Tensor | Weights | None = None
    losses: tuple[float, ...] = ()
    subset: Subset | None = None

    def tile(self, span: slice) -> Tensor:
        """Return some consecutive rows."""
        product = self.left[span] @ self.right
        return product if self.weights is None else _divide(product, tile_of(self.weights, span))

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return the entries at two index vectors of one length."""
        product = self.left.new_zeros(len(rows))
        for left, right in zip(self.left.T, self.right, strict=True):
            product.addcmul_(left[rows], right[columns])
        if self.weights is None:
            return product
        return _divide(product, weights_at(self.weights, rows, columns))

    def times(self, x: Tensor) -> Tensor:
        """Return the product with `x`, which is (d, m)."""
        if isinstance(self.weights, Weights):
            return self.weights.apply_inverse(self.left, self.right, x.T).T
        return self.left @ (self.right @ x) if self.weights is None else self.tile(slice(None)) @ x

    def folded(self) -> Self:
        """Return the same matrix with no weights, if they have rank 1."""
        if not is_rank_one(self.weights):
            return self
        left = self.left * inverse(self.weights.rows)
        right = self.right * inverse(self.weights.columns)
        return replace(self, left=left, right=right, weights=None)


def balance(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (n, k) and (d, k) factors of left @ rightᵀ with the least sum of squares."""
    (left, first), (right, second) = linalg.qr(left), linalg.qr(right)
    u, s, vh = linalg.svd(first @ second.T)
    return left @ (u * s.sqrt()), right @ (vh.T * s.sqrt())


def tile_of(matrix: Tensor | Weights | FactorPair, span: slice) -> Tensor:
    """Return some consecutive rows of any kind of matrix, as a dense tensor."""
    if not isinstance(matrix, Tensor):
        return matrix.tile(span)
    if not matrix.is_sparse:
        return matrix[span]
    start, stop, _ = span.indices(len(matrix))
    return matrix.narrow_copy(0, start, stop - start).to_dense()


def weights_at(weights: Tensor | Weights, rows: Tensor, columns: Tensor) -> Tensor:
    """Return W[rows, columns], for a dense or a compact W."""
    return weights.at(rows, columns) if isinstance(weights, Weights) else weights[rows, columns]


def _divide(product: Tensor, weights: Tensor) -> Tensor:
    return torch.where(weights == 0, 0, product / weights)
