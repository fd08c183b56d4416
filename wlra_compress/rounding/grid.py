"""The grid of a rounded matrix: an entry is scale · (code - (2**bits - 1) / 2).

A block of neighbouring entries shares one scale. The levels lie evenly about zero, so no offset
is stored.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.rounding.packing import row_bytes

WIDTHS = range(1, 9)
SCALE_DTYPE = torch.bfloat16
"""It has float32's range. Its few digits cost nothing, as codes are chosen after the scales."""

_LEAST_BLOCK = 64
_CLIPS = 10
_TIGHTEST_CLIP = {1: 0.15, 2: 0.25, 3: 0.35, 4: 0.5, 5: 0.6, 6: 0.7, 7: 0.8, 8: 0.8}
_CHUNK = 2**17


class Grid(NamedTuple):
    bits: int
    block_size: tuple[int, int]
    """The rows and columns that share a scale. Blocks at the far edges may be smaller."""

    @classmethod
    def for_width(cls, columns: int, bits: int, group: int) -> "Grid":
        """Share a scale along `group` entries of a row, or between rows that are very short."""
        return cls(bits, (max(1, _LEAST_BLOCK // columns), min(columns, group)))

    @property
    def middle(self) -> float:
        """The code, halfway between two real ones, that stands for zero."""
        return (2**self.bits - 1) / 2

    def codes_shape(self, shape: tuple[int, ...]) -> tuple[int, int]:
        return shape[0], row_bytes(shape[1], self.bits)

    def scales_shape(self, shape: tuple[int, ...]) -> tuple[int, int]:
        return -(-shape[0] // self.block_size[0]), -(-shape[1] // self.block_size[1])

    def nbytes(self, shape: tuple[int, ...]) -> int:
        (rows, width), (down, across) = self.codes_shape(shape), self.scales_shape(shape)
        return rows * width + down * across * SCALE_DTYPE.itemsize

    def spread(self, scales: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Give each entry of a matrix of `shape` the scale of its block."""
        height, width = self.block_size
        spread = scales[:, None, :, None].expand(-1, height, -1, width)
        return spread.reshape(len(scales) * height, -1)[: shape[0], : shape[1]]

    def blocks(self, matrix: Tensor) -> Tensor:
        """Cut `matrix`, padded with zeros, into (down, across, entries)."""
        height, width = self.block_size
        padded = F.pad(matrix, (0, -matrix.shape[1] % width, 0, -len(matrix) % height))
        return (
            padded.unflatten(1, (-1, width)).unflatten(0, (-1, height)).transpose(1, 2).flatten(2)
        )


def nearest(values: Tensor, scales: Tensor, bits: int) -> Tensor:
    """Round `values` to their nearest levels. The `scales` are positive."""
    half = 2 ** (bits - 1)
    return (values / scales).floor_().clamp_(-half, half - 1).add_(0.5).mul_(scales)


def fit_scales(matrix: Tensor, grid: Grid, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Clip each block so that Σ rows[i]·columns[j]·error[i, j]² is least.

    Return the scales, and that sum for each block.
    """
    height = grid.block_size[0]
    step = height * max(1, _CHUNK // (height * matrix.shape[1]))
    chunks = zip(matrix.split(step), rows.split(step), strict=True)
    found = [
        _clip(grid.blocks(part), grid.blocks(own.outer(columns)), grid) for part, own in chunks
    ]
    scales, errors = zip(*found, strict=True)
    return torch.cat(scales), torch.cat(errors)


def _clip(blocks: Tensor, weights: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    widest = blocks.abs().amax(2, keepdim=True) / grid.middle
    tiny, tried, errors = torch.finfo(torch.float32).tiny, [], []
    for index in range(_CLIPS):
        scales = widest * _TIGHTEST_CLIP[grid.bits] ** (index / (_CLIPS - 1))
        rounded = nearest(blocks, scales.clamp(min=tiny), grid.bits)
        errors.append(rounded.sub_(blocks).square_().mul_(weights).sum(2))
        tried.append(scales)
    least, best = torch.stack(errors, 2).min(2, keepdim=True)
    return torch.cat(tried, 2).gather(2, best)[..., 0], least[..., 0]
