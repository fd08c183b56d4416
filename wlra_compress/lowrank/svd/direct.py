"""Truncated SVDs that take a fixed amount of work."""

from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.gram import add_gram_, mirror_
from wlra_compress.lowrank.precision import cast
from wlra_compress.lowrank.svd.tiled import Tiled
from wlra_compress.lowrank.weights.base import inverse


class SVD(NamedTuple):
    """The matrix (u * s) @ vh, with u of shape (n, k), s descending and vh of shape (k, d)."""

    u: Tensor
    s: Tensor
    vh: Tensor

    def halves(self) -> tuple[Tensor, Tensor]:
        """Return an (n, k) and a (k, d) factor, with the singular values split evenly."""
        root = self.s.sqrt()
        return self.u * root, root[:, None] * self.vh


def full_svd(matrix: Tiled, rank: int, dtype: torch.dtype) -> SVD:
    """Compute every singular triple, and keep `rank` of them. O(n·d²), with a large constant."""
    u, s, vh = linalg.svd(cast(matrix.rows(slice(None)), dtype), full_matrices=False)
    return SVD(u[:, :rank], s[:rank], vh[:rank])


def gram_svd(matrix: Tiled, rank: int, dtype: torch.dtype) -> SVD:
    """Project a tall matrix B on the top eigenvectors of BᵀB. O(n·d² + d³)."""
    values, vectors = linalg.eigh(gram(matrix, dtype))
    v = vectors[:, -rank:].flip(1)
    s = values[-rank:].flip(0).clamp_(min=0).sqrt_()
    scaled = v * inverse(s)
    return SVD(torch.cat([tile @ scaled for tile in matrix.tiles(dtype)]), s, v.T)


def gram(matrix: Tiled, dtype: torch.dtype) -> Tensor:
    """Return BᵀB."""
    d = matrix.matrix.shape[1]
    total = cast(matrix.matrix[:0], dtype).new_zeros(d, d)
    for tile in matrix.tiles(dtype):
        add_gram_(total, tile)
    return mirror_(total)
