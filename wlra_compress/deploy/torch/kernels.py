"""torch's own kernels for x·Aᵀ + b, where A is a quantized matrix.

They serve where the compiled kernel does not run, and each holds its own copy of the weights.
Several are private or deprecated. One that a device or a release of torch lacks fails when it is
built or first run, and the next best is used.
"""

import warnings
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.deploy.torch.staging import constant
from wlra_compress.layers.matrices import GridMatrix, QuantizedMatrix
from wlra_compress.quantization.packing import unpack

_TINY = 1e-30
_LEVELS = 63
"""Activations get 7 bits, since AVX2's 8-bit products overflow with 8."""


class Kernel(nn.Module):
    """The matrix unpacked to the model's dtype. The other kernels override this one."""

    label: ClassVar[str] = "float"
    weight: Any
    bias: Any
    scale: Tensor

    def __init__(self, matrix: QuantizedMatrix, bias: Tensor | None) -> None:
        super().__init__()
        self.shape, self.opaque_bytes = matrix.shape, 0
        constant(self, bias=bias)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*deprecated")
            self.prepare(matrix)

    @property
    def nbytes(self) -> int:
        return self.opaque_bytes + sum(buffer.nbytes for buffer in self.buffers())

    def prepare(self, matrix: QuantizedMatrix) -> None:
        constant(self, weight=matrix.rows().contiguous())

    def forward(self, input: Tensor) -> Tensor:
        return F.linear(input, self.weight, self.bias)

    def extra_repr(self) -> str:
        return f"in_features={self.shape[1]}, out_features={self.shape[0]}"

    def _finish(self, rows: Tensor, input: Tensor) -> Tensor:
        output = rows[:, : self.shape[0]].to(input.dtype).view(*input.shape[:-1], self.shape[0])
        return output if self.bias is None else output + self.bias


class Float16(Kernel):
    """FBGEMM's product of float32 inputs and float16 weights."""

    label = "float16"

    def prepare(self, matrix: QuantizedMatrix) -> None:
        weight, bias = matrix.rows().float(), _widened(self.bias)
        self.weight = torch.ops.quantized.linear_prepack_fp16(weight, bias)
        self.opaque_bytes = 2 * _padded_numbers(matrix)

    def forward(self, input: Tensor) -> Tensor:
        rows = torch.atleast_2d(input).float()
        return _like(torch.ops.quantized.linear_dynamic_fp16(rows, self.weight), input)


class Int8(Kernel):
    """Dynamic quantization: 8-bit weights, and inputs with one scale for the whole call.

    So examples affect each other, and a NaN raises. It is used only if it is asked for by name.
    """

    label = "int8"

    def prepare(self, matrix: QuantizedMatrix) -> None:
        self.weight, self.opaque_bytes = _prepacked(matrix, _widened(self.bias))

    def forward(self, input: Tensor) -> Tensor:
        rows = torch.atleast_2d(input).float()
        return _like(torch.ops.quantized.linear_dynamic(rows, self.weight, True), input)


class Int8Twice(Kernel):
    """The same product on each row and on its rounding error, so that outliers do no harm.

    For a few rows the time goes to reading the weights, and the second row is nearly free.
    """

    label = "int8 twice"

    def prepare(self, matrix: QuantizedMatrix) -> None:
        self.weight, self.opaque_bytes = _prepacked(matrix, None)

    def forward(self, input: Tensor) -> Tensor:
        rows = input.reshape(-1, self.shape[1]).float()
        step = rows.abs().amax(1, keepdim=True).add_(_TINY).div_(_LEVELS)
        coarse = (rows := rows / step).round()
        both = torch.ops.quantized.linear_with_input_q_dq_qweight_dq_output_fp32(
            torch.cat([coarse, rows.sub_(coarse).mul_(2 * _LEVELS)]), 1.0, _LEVELS + 1, self.weight
        )
        count = rows.shape[0]
        output = both[:count].add(both[count:], alpha=0.5 / _LEVELS).mul_(step)
        return self._finish(output, input)


class Int8Weights(Kernel):
    """8-bit weights and bfloat16 inputs."""

    label = "int8 weights"

    def prepare(self, matrix: QuantizedMatrix) -> None:
        codes, scale = int8_rows(matrix.rows())
        constant(self, weight=F.pad(codes, (0, -self.shape[1] % 32, 0, -self.shape[0] % 8)))
        constant(self, scale=F.pad(scale, (0, -self.shape[0] % 8)).bfloat16())

    def forward(self, input: Tensor) -> Tensor:
        rows = _padded_rows(input, self.weight.shape[1])
        return self._finish(torch._weight_int8pack_mm(rows, self.weight, self.scale), input)


class Int4Weights(Kernel):
    """The matrix's own codes, if they have 4 bits or fewer, and bfloat16 inputs."""

    label = "int4 weights"

    def prepare(self, matrix: QuantizedMatrix) -> None:
        if not isinstance(matrix, GridMatrix):
            raise ValueError("it takes a uniform grid")
        (outputs, inputs), (bits, height, width) = matrix.shape, matrix.codec.numbers()
        self.group = width if width < inputs else max(32, 1 << (inputs - 1).bit_length())
        if bits > 4 or self.group not in (32, 64, 128, 256):
            raise ValueError("it takes up to 4 bits, in groups of 32 to 256")
        below = -outputs % 16
        codes = unpack(matrix.codes, bits, inputs).int() + 8 - 2 ** (bits - 1)
        codes = F.pad(codes, (0, -inputs % self.group, 0, below))
        scale = (matrix.scale * matrix.gain.float()).repeat_interleave(height, 0)[:outputs]
        scale = F.pad(scale, (0, 0, 0, below)).T
        # The kernel's entries are scale · (code - 8) + offset.
        constant(self, scale=torch.stack([scale, scale / 2], -1).bfloat16().contiguous())
        if codes.is_cpu:
            constant(self, weight=torch._convert_weight_to_int4pack_for_cpu(codes, 2))
        else:
            pairs = (codes[:, ::2] << 4 | codes[:, 1::2]).to(torch.uint8)
            constant(self, weight=torch._convert_weight_to_int4pack(pairs, 2))

    def forward(self, input: Tensor) -> Tensor:
        product = torch._weight_int4pack_mm_for_cpu if input.is_cpu else torch._weight_int4pack_mm
        rows = _padded_rows(input, len(self.scale) * self.group)
        return self._finish(product(rows, self.weight, self.group, self.scale), input)


KERNELS = {k.label: k for k in (Int8, Int8Twice, Int4Weights, Int8Weights, Float16, Kernel)}
"""In the order in which they are preferred."""


def int8_rows(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Round each row to int8 on a scale of its own, which bfloat16 holds exactly."""
    scale = (matrix.abs().amax(1).float() / 126).clamp(min=_TINY).bfloat16().float()
    return (matrix / scale[:, None]).round_().to(torch.int8), scale


def _prepacked(matrix: QuantizedMatrix, bias: Tensor | None) -> tuple[Any, int]:
    codes, scale = int8_rows(matrix.rows())
    zeros = torch.zeros_like(scale, dtype=torch.long)
    weight = torch._make_per_channel_quantized_tensor(codes, scale.double(), zeros, 0)
    size = _padded_numbers(matrix) + 3 * scale.nbytes
    return torch.ops.quantized.linear_prepack(weight, bias), size


def _padded_numbers(matrix: QuantizedMatrix) -> int:
    """FBGEMM does not tell its memory. It pads each row to whole blocks of 512."""
    return matrix.shape[0] * -(-matrix.shape[1] // 512) * 512


def _widened(bias: Tensor | None) -> Tensor | None:
    return None if bias is None else bias.float()


def _like(output: Tensor, input: Tensor) -> Tensor:
    return (output if input.ndim > 1 else output[0]).to(input.dtype)


def _padded_rows(input: Tensor, width: int) -> Tensor:
    """Always copy: torch's kernels crash on a view that is not aligned."""
    rows = input.reshape(-1, input.shape[-1])
    padded = rows.new_zeros((rows.shape[0], width), dtype=torch.bfloat16)
    padded[:, : rows.shape[1]] = rows
    return padded
