"""The compiled kernels as operators of torch, for autograd and `torch.compile`."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.kernels import calls, gpu, plain
from wlra_compress.kernels.calls import KernelWeights
from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.quantization import Grid

# torch.library.custom_op would import the compiler at the first call, and cost more at each.
_operators = torch.library.Library("wlra_compress", "DEF")
_operators.define(
    "product(Tensor input, Tensor codes, Tensor scale, Tensor gain, Tensor? bias, int[] grid, "
    "int input_bits, Tensor? column_scale=None, Tensor? outliers=None) -> Tensor"
)


def product(input: Tensor, matrix: PackedMatrix, bias: Tensor | None, input_bits: int) -> Tensor:
    """Return input·matrixᵀ + bias, with gradients for the input, the gain and the bias."""
    dtype = calls.output_dtype(input)
    input_bits = calls.needed_bits(dtype, input_bits)
    input = input.to(dtype if input.device.type in gpu.DEVICES else torch.float32)
    if not (calls.needs_gradient(input, matrix.gain, bias) or torch.compiler.is_compiling()):
        return _multiply(input, matrix, bias, input_bits).to(dtype)
    grid = [matrix.grid.bits, *matrix.grid.block_size]
    arguments = *matrix[:3], bias, grid, input_bits, matrix.column_scale, matrix.outliers
    return torch.ops.wlra_compress.product(input, *arguments).to(dtype)


def dequantize(matrix: PackedMatrix, indices: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the rows at `indices` in `dtype`, through a kernel where one can run."""
    has_kernel = indices.dtype in calls.INDICES and not torch.compiler.is_compiling()
    on_gpu = has_kernel and gpu.serves(indices, matrix)
    if not (on_gpu or (has_kernel and calls.fits(matrix) and calls.can_take(indices))):
        return plain.dequantize(matrix, indices).to(dtype)
    if calls.needs_gradient(matrix.gain):
        return (dequantize(_without_gain(matrix), indices, torch.float32) * matrix.gain).to(dtype)
    if on_gpu:
        return gpu.unpack_rows(matrix, indices, dtype)
    return KernelWeights([[matrix]]).look_up(indices).to(dtype)


def _without_gain(matrix: PackedMatrix) -> PackedMatrix:
    return matrix._replace(gain=matrix.gain.new_ones(()))


def _matrix(input: Tensor, gain: Tensor, *packed: Any) -> PackedMatrix:
    codes, scale, (bits, height, width), *others = packed
    return PackedMatrix(codes, scale, gain, input.shape[-1], Grid(bits, (height, width)), *others)


def _product(input: Tensor, *arguments: Any) -> Tensor:
    codes, scale, gain, bias, grid, input_bits, *others = arguments
    matrix = _matrix(input, gain, codes, scale, grid, *others)
    if input.device.type in gpu.DEVICES and not gpu.serves(input, matrix):
        weight = dequantize(matrix, torch.arange(len(codes), device=codes.device), input.dtype)
        return F.linear(input, weight, None if bias is None else bias.to(input.dtype)).detach()
    return _multiply(input, matrix, bias, input_bits)


def _multiply(input: Tensor, matrix: PackedMatrix, bias: Tensor | None, input_bits: int) -> Tensor:
    if input.device.type in gpu.DEVICES:
        return gpu.multiply(input, matrix, bias)
    return KernelWeights([[matrix]], bias).multiply(input, input_bits)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    input, codes, scale, gain, _, grid, _, *others = inputs
    ctx.save_for_backward(input, gain)
    # DDP rewrites buffers before each forward pass, which autograd refuses for saved tensors.
    ctx.packed = codes, scale, grid, *others


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """Unpack a tile at a time. The matrix needs no gradient, which saves half of the work."""
    (input, gain), codes = ctx.saved_tensors, ctx.packed[0]
    matrix = _without_gain(_matrix(input, gain, *ctx.packed))
    rows, before_gain = torch.arange(len(codes), device=codes.device), torch.zeros_like(input)
    for tile in plain.tiles(len(codes), matrix.columns, codes.device):
        weights = dequantize(matrix, rows[tile], input.dtype)
        before_gain = before_gain + gradient[..., tile] @ weights
    for_gain = None
    if ctx.needs_input_grad[3]:
        for_gain = (before_gain.float() * input).sum().view_as(gain)
    for_bias = gradient.reshape(-1, len(codes)).sum(0) if ctx.needs_input_grad[4] else None
    others = [None] * (len(ctx.needs_input_grad) - 5)
    return before_gain * gain, None, None, for_gain, for_bias, *others


def _fake_product(input: Tensor, codes: Tensor, *_: Any) -> Tensor:
    return input.new_empty((*input.shape[:-1], codes.shape[0]))


_operators.impl("product", _product, "CPU")
_operators.impl("product", _product, "CUDA")
torch.library.register_fake("wlra_compress::product", _fake_product, lib=_operators)
torch.library.register_autograd(
    "wlra_compress::product", _backward, setup_context=_keep, lib=_operators
)
