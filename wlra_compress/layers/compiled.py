"""Decides when the compiled kernel computes a quantized layer, and runs it for each operation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.kernels import calls, gpu, operators
from wlra_compress.kernels.calls import KernelWeights
from wlra_compress.kernels.plain import EXACT, PackedMatrix
from wlra_compress.layers.matrices import KernelMatrix
from wlra_compress.layers.sites.linear import Operation

_MOST_EXACT_POSITIONS = 64
"""Beyond these, it is faster to unpack the weights than to gather patches at full precision."""


class KernelCall(NamedTuple):
    """One call of the kernel. A layer is one step, or one for each factor of a convolution."""

    operation: Operation
    weights: KernelWeights


def accepts(operation: Operation, input: Tensor, columns: int) -> bool:
    """Tell whether the kernel can take `input`. For one that is wrong, torch raises its error."""
    if not (operation.has_kernel and calls.can_take(input)):
        return False
    if operation.looks_up:
        return input.dtype in calls.INDICES
    return input.dtype in calls.FLOATS and operation.fits(input, columns)


def exact_bits(operation: Operation, matrices: Sequence[KernelMatrix], input: Tensor) -> int:
    """Return the `input_bits` for a layer as it is loaded, or 0 if torch should compute it.

    The last of its `matrices` is one that the input meets.
    """
    if not input.is_cpu:
        return 0
    matrix, in_training = matrices[-1].packed(), any(m.latent is not None for m in matrices)
    if in_training or not (operators.fits(matrix) and accepts(operation, input, matrix.columns)):
        return 0
    if operation.looks_up:
        return EXACT
    if operation.takes_rows:
        return calls.exact_bits(input, matrix.gain.dtype, input.numel() // matrix.columns)
    positions = input.numel() // input.shape[-operation.patch_axes]
    few = positions <= _MOST_EXACT_POSITIONS
    return calls.exact_bits(input, matrix.gain.dtype, positions) if few else 0


def on_triton(matrix: PackedMatrix, input: Tensor) -> bool:
    """Tell whether Triton multiplies these rows. For wrong ones, torch raises its error."""
    if not gpu.serves(input, matrix) or input.shape[-1:] != (matrix.columns,):
        return False
    dtype = input.dtype
    return dtype is matrix.gain.dtype or (dtype in calls.FLOATS and calls.is_autocast(input))


def run(
    steps: Sequence[KernelCall],
    input: Tensor,
    table_dtype: torch.dtype,
    channels_last: bool = False,
) -> Tensor:
    """Compute a layer on an `input` that it `accepts`, with no gradients."""
    operation, weights = steps[0]
    if operation.looks_up:
        output, dtype = weights.look_up(input), table_dtype
    elif operation.takes_rows:
        output, dtype = weights.multiply(input), calls.output_dtype(input)
    else:
        output, dtype = input, calls.output_dtype(input)
        for operation, weights in steps:
            axes = operation.patch_axes
            # The kernel gathers patches fastest where the channels come last, as in its output.
            output = output.movedim(-axes, -1).contiguous().movedim(-1, -axes)
            output = weights.multiply(operation.patches(output), axes).movedim(-1, -axes)
        if input.is_contiguous() and not channels_last:
            output = output.contiguous()
    return output if output.dtype is dtype else output.to(dtype)
