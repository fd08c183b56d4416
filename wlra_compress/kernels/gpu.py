"""Runs the Triton kernels on a GPU, once they have given there what `plain.py` gives."""

import os
from contextlib import nullcontext
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import Error, SlowKernelWarning, quoted, warn
from wlra_compress.kernels import calls, library, plain
from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.quantization import Grid

DEVICES = {"cuda"}
"""The kinds of device that Triton is tried on."""
MOST_ROWS = 64
"""Beyond these, weights are unpacked for the device's own product. No GPU has timed the choice."""
BLOCKS = {"DOWN": 32, "ACROSS": 64}

_ROWS_AT_ONCE = 16
_TRIAL_SHAPE, _TOLERANCE = (35, 75), 1e-4


def serves(input: Tensor, matrix: PackedMatrix) -> bool:
    """Tell whether Triton may compute on `input`. `torch.compile` fuses the plain path itself."""
    if input.device.type not in DEVICES or torch.compiler.is_compiling():
        return False
    fits = matrix.codes.device == input.device and matrix.gain.dtype in calls.FLOATS
    fits = fits and _is_wanted() and calls.is_plain(input)
    return fits and _passes(input.device, matrix.grid.bits)


def check_kernels(device: torch.device) -> None:
    """Refuse a `device` on which layers should run through Triton, and fall back to torch."""
    if device.type not in DEVICES or not _is_wanted():
        return
    for bits in range(1, 9):
        if not _passes(device, bits):
            raise Error(_fallback_message(device, bits, _problem(device, bits) or "they failed"))


def _is_wanted() -> bool:
    """Tell whether the user has left the kernels on."""
    chosen = library.state.functions or os.environ.get(library.SETTING)
    return library.state.path != library.TORCH or not chosen


def unpack_rows(matrix: PackedMatrix, indices: Tensor) -> Tensor:
    """Do `plain.dequantize`, but for the gain."""
    flat, columns = indices.long().flatten(), matrix.columns
    output = flat.new_empty(len(flat), columns, dtype=torch.float32)
    programs = -(-len(flat) // BLOCKS["DOWN"]), -(-columns // BLOCKS["ACROSS"])
    _launch("unpack_rows", programs, output, flat, matrix)
    if matrix.column_scale is not None:
        if (outliers := matrix.outliers) is not None and len(outliers):
            output += plain.outliers_at(matrix, flat)
        output *= matrix.column_scale
    return output.view(*indices.shape, columns)


def multiply(input: Tensor, matrix: PackedMatrix, bias: Tensor | None) -> Tensor:
    """Return float32 input·matrixᵀ + bias, for a float32 `input`."""
    x, rows = input.reshape(-1, matrix.columns), len(matrix.codes)
    x = x if matrix.column_scale is None else x * matrix.column_scale
    # Autograd lets nothing write in place to a view that an operator returns.
    result = x.new_empty(*input.shape[:-1], rows)
    output = result.view(len(x), rows)
    _launch(
        "multiply", (-(-rows // BLOCKS["DOWN"]), -(-len(x) // _ROWS_AT_ONCE)), output, x, matrix
    )
    if (outliers := matrix.outliers) is not None and len(outliers):
        row, column, value = outliers.T
        output.index_add_(1, row, x[:, column] * (value * matrix.scale[row, 0].float()))
    result.mul_(matrix.gain)
    return result if bias is None else result.add_(bias)


def _launch(
    name: str, programs: tuple[int, int], output: Tensor, x: Tensor, m: PackedMatrix
) -> None:
    kernel: Any = getattr(import_module("wlra_compress.kernels.triton_kernels"), name)
    middle = m.grid.middle + 0.5 * (m.column_scale is not None)
    tensors = output, x.contiguous(), m.codes.contiguous(), m.scale.contiguous().view(torch.int16)
    sizes = len(x), len(m.codes), m.columns, *m.grid.block_size
    if output.numel():
        with torch.cuda.device(x.device) if x.is_cuda else nullcontext():
            kernel[programs](*tensors, *sizes, middle, BITS=m.grid.bits, **BLOCKS)


@cache
def _passes(device: torch.device, bits: int) -> bool:
    if problem := _problem(device, bits):
        warn(_fallback_message(device, bits, problem), SlowKernelWarning)
    return not problem


def _fallback_message(device: torch.device, bits: int, problem: str) -> str:
    return (
        f"Layers of {bits} bits run on {device} without the Triton kernels, since {problem}. "
        f"Install or upgrade triton, or set {library.SETTING}={library.TORCH} to do without them."
    )


def _problem(device: torch.device, bits: int) -> str:
    try:
        with torch.inference_mode(False), exact_arithmetic(device):
            return "" if _error(device, bits) < _TOLERANCE else "they give wrong results here"
    except Exception as failure:
        return f"they failed ({quoted(failure):.200})"


def _error(device: torch.device, bits: int) -> float:
    """Compare both kernels with the plain path on the CPU, for a matrix of awkward sizes."""
    grid, (n, d) = Grid(bits, (2, 32)), _TRIAL_SHAPE
    source: Any = {"generator": torch.Generator().manual_seed(0), "device": "cpu"}
    layout: Any = grid.layout((n, d))
    codes = torch.randint(256, layout["codes"][0], dtype=torch.uint8, **source)
    scale, x = torch.rand(layout["scale"][0], **source).bfloat16(), torch.randn(3, d, **source)
    tensors, rows = (codes, scale, x.new_ones(())), torch.arange(n, device="cpu")
    dense = plain.dequantize(PackedMatrix(*tensors, d, grid), rows)
    there = PackedMatrix(*(tensor.to(device) for tensor in tensors), d, grid)  # type: ignore[call-arg, arg-type]
    found = unpack_rows(there, rows.to(device)), multiply(x.to(device), there, None)
    pairs = zip(found, (dense, x @ dense.T), strict=True)
    return float(torch.stack([(a.cpu() - b).norm() / b.norm() for a, b in pairs]).max())
