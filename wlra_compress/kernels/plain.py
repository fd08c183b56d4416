"""What the kernels compute, in plain torch: on any device, and under any tracer."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.kernels.jobs import CHUNK, OUTLIER_OCTAVES
from wlra_compress.lowrank.precision import working_dtype
from wlra_compress.quantization import Entropy, Grid, ScaledGrid, integers

EXACT = 24
"""The `input_bits` that keep the precision of float32."""

_TILE, _DEVICE_TILE = 2**21, 2**24


class PackedMatrix(NamedTuple):
    """The matrix gain · scale · (code - middle), with a scale for each block of the `grid`.

    It may have a `column_scale` too. With `outliers` it is that of the `Entropy` codec, and each
    block is one row.
    """

    codes: Tensor
    scale: Tensor
    gain: Tensor
    columns: int
    grid: Grid
    column_scale: Tensor | None = None
    outliers: Tensor | None = None

    @property
    def middle(self) -> float:
        """The code that stands for zero."""
        return self.grid.middle if self.outliers is None else 2 ** (self.grid.bits - 1)


def tiles(rows: int, columns: int, device: torch.device) -> list[slice]:
    """Cut a matrix into runs of rows that are small enough to unpack at once."""
    step = max(1, (_TILE if device.type == "cpu" else _DEVICE_TILE) // columns)
    return [slice(start, start + step) for start in range(0, rows, step)]


def dequantize(matrix: PackedMatrix, indices: Tensor) -> Tensor:
    """Return the rows at `indices`, as (..., columns) in at least float32."""
    bits, kind = matrix.grid.bits, Grid if matrix.column_scale is None else ScaledGrid
    codec = kind(bits, matrix.grid.block_size) if matrix.outliers is None else Entropy(bits)
    stored = {name: t for name, t in matrix._asdict().items() if isinstance(t, Tensor)}
    dtype = working_dtype(matrix.gain.dtype)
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


def quantize_inputs(rows: Tensor, input_bits: int, matrix: PackedMatrix) -> Tensor:
    """Return the values that the kernel multiplies `matrix` by, in the place of these `rows`.

    After any column scales, each chunk of 64 columns has its own step. With 8 bits, a chunk whose
    largest entry is about 100 times the row's typical one gets 16.
    """
    scale = 1 if matrix.column_scale is None else matrix.column_scale[0].float()
    x, columns = rows.float() * scale, rows.shape[-1]
    peaks = F.pad(x, (0, -columns % CHUNK)).unflatten(-1, (-1, CHUNK)).abs().amax(-1)
    levels = torch.full_like(peaks, 127 * 254 ** (input_bits // 8 - 1))
    if input_bits == 8:
        exponents = _exponents(x)
        typical = exponents.sum(-1) // (exponents > 0).sum(-1).clamp(min=1)
        levels.masked_fill_(_exponents(peaks) > typical[..., None] + OUTLIER_OCTAVES, 127 * 254)
    steps = (peaks / levels).clamp(min=torch.finfo(torch.float32).tiny)
    step = steps.index_select(-1, torch.arange(columns, device=x.device) // CHUNK)
    return ((x / step).round() * step / scale).to(rows.dtype)


def _exponents(values: Tensor) -> Tensor:
    return values.view(torch.int32) >> 23 & 255
