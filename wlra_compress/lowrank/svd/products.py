"""The two products of a Krylov step, made in one pass over the matrix."""

import torch
from torch import Tensor

from wlra_compress.lowrank.svd.tiled import Tiled, empty

_LEAST_ROWS = 128
"""A thread's share of a tile. With fewer rows, it is faster to let BLAS divide the work."""


def round_trip(matrix: Tiled, block: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return BV in `dtype`, and (BV)ᵀB in the dtype of V, which is `block`."""
    operand = block.to(dtype).contiguous()
    plain = matrix.matrix.is_sparse or dtype == torch.bfloat16 or not block.is_cpu
    threads = 1 if plain else torch.get_num_threads()
    sums = block.new_zeros(threads, *block.T.shape)
    image, done = empty((len(matrix.matrix), block.shape[1]), dtype, block.device), 0
    for tile in matrix.tiles(dtype):
        out, done = image[done : done + len(tile)], done + len(tile)
        if threads > 1 and len(tile) >= threads * _LEAST_ROWS:
            # Each thread multiplies the rows that it has just made, from its own cache.
            even = len(tile) - len(tile) % threads
            shares, outs = (rows[:even].unflatten(0, (threads, -1)) for rows in (tile, out))
            sums.baddbmm_(torch.bmm(shares, operand.expand(threads, -1, -1), out=outs).mT, shares)
            tile, out = tile[even:], out[even:]
        if len(tile):
            sums[0] += out.copy_(tile @ operand).T @ tile
    return image, sums.sum(0)
