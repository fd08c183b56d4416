"""What the compiled library computes, in plain torch: on any device, and under any tracer."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.lowrank.precision import working_dtype
from wlra_compress.quantization import Entropy, Grid, integers

EXACT = 24
"""The `input_bits` that keep the precision of float32."""

_TILE, _DEVICE_TILE = 2**21, 2**24
_CHUNK = 64
_OUTLIER_OCTAVES = 6


class PackedMatrix(NamedTuple):
    """The matrix gain · scale · (code - middle), with a scale for each block of the `grid`.

    With a `column_scale` it is that of the `Entropy` codec, and each block is one row.
    """

    codes: Tensor
    scale: Tensor
    gain: Tensor
    columns: int
    grid: Grid
    column_scale: Tensor | None = None
    outliers: Tensor | None = None


def tiles(rows: int, columns: int, device: torch.device) -> list[slice]:
    """Cut a matrix into runs of rows that are small enough to unpack at once."""
    step = max(1, (_TILE if device.type == "cpu" else _DEVICE_TILE) // columns)
    return [slice(start, start + step) for start in range(0, rows, step)]


def dequantize(matrix: PackedMatrix, indices: Tensor) -> Tensor:
    """Return the rows at `indices`, as (..., columns) in at least float32."""
    codec = matrix.grid if matrix.column_scale is None else Entropy(matrix.grid.bits)
    stored, dtype = {"codes": matrix.codes, "scale": matrix.scale}, working_dtype(matrix.gain.dtype)
    if matrix.column_scale is not None and matrix.outliers is not None:
        stored["column_scale"], stored["outliers"] = matrix.column_scale, matrix.outliers
    return codec.decode(stored, matrix.columns, indices, dtype) * matrix.gain


def outliers_at(matrix: PackedMatrix, rows: Tensor) -> Tensor:
    """Return what the side list adds to these `rows`, as float32 (..., columns)."""
    assert matrix.outliers is not None and matrix.column_scale is not None
    listed = integers.listed_at(matrix.outliers, matrix.columns, rows)
    return listed * (matrix.scale[rows].float() * matrix.gain) * matrix.column_scale[0]


def listed_outliers(matrix: PackedMatrix) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows, the columns and the float32 values of the entries in the side list."""
    assert matrix.outliers is not None and matrix.column_scale is not None
    row, column, integer = matrix.outliers.T
    value = integer * matrix.scale[row, 0].float() * matrix.column_scale[0, column]
    return row, column, value * matrix.gain


def as_multiplied(rows: Tensor, input_bits: int, matrix: PackedMatrix) -> Tensor:
    """Do `quantize_inputs` as the library does for `matrix`: after any column scales."""
    if matrix.column_scale is None:
        return quantize_inputs(rows, input_bits, matrix.grid.block_size[1])
    scale = matrix.column_scale[0].float()
    return (quantize_inputs(rows * scale, input_bits, matrix.columns) / scale).to(rows.dtype)


def quantize_inputs(rows: Tensor, input_bits: int, block_columns: int) -> Tensor:
    """Return the values that the library multiplies by in the place of (..., columns) `rows`.

    Each chunk of up to 64 columns of a weight block has its own step. With 8 bits, a chunk whose
    largest entry is about 100 times the row's typical one gets 16. Gradients pass straight through.
    """
    x, columns = rows.detach().float(), rows.shape[-1]
    blocks = F.pad(x, (0, -columns % block_columns)).unflatten(-1, (-1, block_columns))
    chunks = F.pad(blocks, (0, -block_columns % _CHUNK)).unflatten(-1, (-1, _CHUNK))
    peaks = chunks.abs().amax(-1, keepdim=True)
    levels = torch.full_like(peaks, 127 * 254 ** (input_bits // 8 - 1))
    if input_bits == 8:
        exponents = _exponents(x)
        typical = exponents.sum(-1) // (exponents > 0).sum(-1).clamp(min=1)
        outliers = _exponents(peaks) > typical[..., None, None, None] + _OUTLIER_OCTAVES
        levels = levels.masked_fill(outliers, 127 * 254)
    steps = (peaks / levels).clamp(min=torch.finfo(torch.float32).tiny).flatten(-3)
    column = torch.arange(columns, device=x.device)
    chunk = column // block_columns * chunks.shape[-2] + column % block_columns // _CHUNK
    step = steps.index_select(-1, chunk)
    return rows + ((x / step).round() * step - x).to(rows.dtype)


def _exponents(values: Tensor) -> Tensor:
    return values.view(torch.int32) >> 23 & 255
