"""Runs the Triton kernels on a GPU, once they have given there what `plain.py` gives."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.errors import Error, SlowKernelWarning, quoted, warn
from wlra_compress.kernels import calls, library, plain
from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.quantization import Grid


class Tiling(NamedTuple):
    """The rows and columns of the matrix that a program takes at a time, and its rows of inputs."""

    down: int
    across: int
    items: int = 1
    warps: int = 4
    stages: int = 2
    """The tiles in flight. Three of float32 would fill the shared memory of a desktop GPU."""


DEVICES = {"cuda"}
"""The kinds of device that Triton is tried on."""
UNPACKING = Tiling(8, 1024)
PRODUCTS = {1: Tiling(8, 1024), 16: Tiling(32, 256, 16), 64: Tiling(32, 128, 64)}
"""By the most rows of inputs that each is for. Beyond those, torch multiplies unpacked weights."""

_TRIAL_SHAPE, _TRIAL_BITS, _TOLERANCE = (35, 75), 3, 1e-4


def serves(input: Tensor, matrix: PackedMatrix) -> bool:
    """Tell whether Triton may compute on `input` with `matrix`."""
    device, width = input.device, matrix.grid.block_size[1]
    return (
        device.type in DEVICES
        and matrix.codes.device == device
        and matrix.gain.dtype in calls.FLOATS
        # The kernels give each run of 8 codes one scale.
        and (width % 8 == 0 or width == matrix.columns)
        and calls.is_plain(input)
        # A compiled graph asks again when it runs.
        and (torch.compiler.is_compiling() or (_is_wanted() and _passes(device)))
    )


def check_kernels(device: torch.device) -> None:
    """Refuse a `device` on which layers of any width should run through Triton, and cannot."""
    if device.type in DEVICES and _is_wanted():
        for bits in range(1, 9):
            if problem := _problem(device, bits):
                raise Error(problem)


def unpack_rows(matrix: PackedMatrix, indices: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Return the rows of `matrix` at `indices`, or all of them, as (..., columns) in `dtype`."""
    shape, columns = matrix.codes.shape[:1] if indices is None else indices.shape, matrix.columns
    output = matrix.gain.new_empty(*shape, columns, dtype=dtype)
    programs = -(-shape.numel() // UNPACKING.down), -(-columns // UNPACKING.across)
    tensors = output, None if indices is None else indices.contiguous()
    _launch("unpack_rows", programs, UNPACKING, tensors, shape.numel(), matrix)
    if not _has_outliers(matrix):
        return output
    if indices is not None:
        return output.add_(plain.outliers_at(matrix, indices))
    row, column, value = plain.listed_outliers(matrix)
    return output.index_put_((row, column), value.to(dtype))


def multiply(input: Tensor, matrix: PackedMatrix, bias: Tensor | None) -> Tensor:
    """Return input·matrixᵀ + bias in the dtype of `input`, which is (..., columns)."""
    count, rows = input.numel() // matrix.columns, matrix.codes.shape[0]
    tiling = next((tiling for most, tiling in PRODUCTS.items() if count <= most), None)
    if tiling is None:
        weight = unpack_rows(matrix, None, input.dtype)
        # Autograd lets nothing write in place to a view that an operator returns.
        return F.linear(input, weight, None if bias is None else bias.to(input.dtype)).detach()
    listed = _has_outliers(matrix)
    output = input.new_empty(*input.shape[:-1], rows, dtype=torch.float32 if listed else None)
    tensors = output, input.contiguous(), None if bias is None else bias.contiguous()
    programs = -(-rows // tiling.down), -(-count // tiling.items)
    _launch("multiply", programs, tiling, tensors, count, matrix, tiling.items)
    if listed:
        row, column, value = plain.listed_outliers(matrix)
        output = output.index_add_(-1, row, input.index_select(-1, column) * value).to(input.dtype)
    return output


def _has_outliers(matrix: PackedMatrix) -> bool:
    return matrix.outliers is not None and len(matrix.outliers) > 0


def _launch(
    name: str,
    programs: tuple[int, int],
    tiling: Tiling,
    tensors: tuple[Tensor | None, ...],
    count: int,
    matrix: PackedMatrix,
    *constants: int,
) -> None:
    """Run a kernel on `count` rows. Its own `tensors` come first, and its own `constants` last."""
    codes, scale, gain, columns, grid, column_scale, _ = matrix
    codes, bits, (rows, row_bytes) = codes.contiguous(), grid.bits, codes.shape
    stored = codes, scale.contiguous(), column_scale, gain, count, rows, columns, *grid.block_size
    aligned = (codes.data_ptr() | row_bytes) % 4 == 0
    layout = bits, matrix.middle, 8 if bits <= 4 else 4, aligned, tiling.down, tiling.across
    with torch.cuda.device(codes.get_device()):
        getattr(_kernels(), name)[programs](
            *tensors, *stored, *layout, *constants, num_warps=tiling.warps, num_stages=tiling.stages
        )


@cache
def _kernels() -> ModuleType:
    return import_module("wlra_compress.kernels.triton_kernels")


def _is_wanted() -> bool:
    """Tell whether the user has left the kernels on."""
    return library.state.path != library.TORCH


@cache
def _passes(device: torch.device) -> bool:
    if problem := _problem(device, _TRIAL_BITS):
        warn(problem, SlowKernelWarning)
    return not problem


def _problem(device: torch.device, bits: int) -> str:
    """Say what is wrong with the kernels for so many `bits`, if anything is."""
    try:
        with torch.inference_mode(False), exact_arithmetic(device):
            if _error(device, bits) < _TOLERANCE:
                return ""
        cause = "they give wrong results here"
    except Exception as failure:
        cause = f"they failed ({quoted(failure):.200})"
    return (
        f"Quantized layers run on {device} without the Triton kernels, since {cause}. "
        f"Install or upgrade triton, or set {library.SETTING}={library.TORCH} to do without them."
    )


def _error(device: torch.device, bits: int) -> float:
    """Compare both kernels with the plain path on the CPU, for a matrix of awkward sizes."""
    grid, (n, d), source = Grid(bits, (2, 32)), _TRIAL_SHAPE, torch.Generator().manual_seed(0)
    with torch.device("cpu"):
        packed, scales = (shape or () for shape, _ in grid.layout((n, d)).values())
        codes = torch.randint(256, packed, dtype=torch.uint8, generator=source)
        scale = torch.rand(scales, generator=source).bfloat16()
        x, gain = torch.randn(3, d, generator=source, dtype=torch.float32), torch.ones(()).float()
        dense = plain.dequantize(PackedMatrix(codes, scale, gain, d, grid), torch.arange(n))
    there = PackedMatrix(codes.to(device), scale.to(device), gain.to(device), d, grid)
    pairs = [(multiply(rows.to(device), there, None), rows @ dense.T) for rows in (x[:1], x)]
    pairs.append((unpack_rows(there, None, x.dtype), dense))
    return float(torch.stack([(a.cpu() - b).norm() / b.norm() for a, b in pairs]).max())
