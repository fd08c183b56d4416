"""The operators of onnxruntime that multiply by a quantized matrix."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.deploy.onnx.graph import FLOAT, ONNXRUNTIME, Builder, Value
from wlra_compress.deploy.onnx.weights import TINY, OnnxMatrix, int8_weights


@dataclass(frozen=True, eq=False)
class Operator:
    """`MatMul`, with a matrix that is decoded as the file loads."""

    weights: OnnxMatrix
    bias: Tensor | None = None

    name: ClassVar[str] = "float"

    def __call__(self, op: Builder, x: Value) -> Value:
        return self._with_bias(op, op("MatMul", x, op("Transpose", self.weights.rows(op))))

    def imitate(self, x: Tensor, matrix: Tensor) -> Tensor:
        """Compute the product of the rows `x` and some rows of the `matrix`, with its errors."""
        return x @ matrix.T

    def _with_bias(self, op: Builder, output: Value) -> Value:
        return output if self.bias is None else op("Add", output, self.bias)


class Packed(Operator):
    """`MatMulNBits`, which computes with scale · (code - 2^(width - 1)), on inputs as they are."""

    name = "packed"
    accuracy_level: ClassVar[int] = 1

    def __call__(self, op: Builder, x: Value) -> Value:
        weights, leading = self.weights, [0] * (len(x.shape) - 1)
        (outputs, inputs), width, block = weights.shape, weights.width, weights.block
        x, codes = weights.by_columns(op, x), weights.codes(op, width)
        scales, middle = op("Flatten", weights.scales(op)), weights.middle
        # A grid's middle lies between two codes. Doubled codes have a whole number there.
        if middle % 1 and weights.bits < width:
            codes, scales, middle = op("Add", codes, codes), op("Mul", scales, 0.5), 2 * middle
        offset, half_step = divmod(2 ** (width - 1) - middle, 1)
        if offset:
            codes = op("Add", codes, np.uint8(offset * (0x11 if width == 4 else 1)))
        sizes = {"N": outputs, "K": inputs, "bits": width, "block_size": block}
        sizes["accuracy_level"] = self.accuracy_level
        output = op("MatMulNBits", x, codes, scales, domain=ONNXRUNTIME, **sizes)
        output = self._with_bias(op, output)
        if not half_step:
            return output
        # A zero point in floats would do this too, but makes the operator several times slower.
        if padding := -inputs % block:
            x = op("Pad", x, [0, padding], 0.0, [-1])
        sums = op("ReduceSum", op("Reshape", x, [*leading, weights.count, block]), [-1], keepdims=0)
        return op("Add", output, op("MatMul", sums, op("Transpose", op("Mul", scales, 0.5))))


class PackedInt8(Packed):
    """`MatMulNBits`, on inputs in 8 bits with a scale for each block. It is fastest on one row."""

    name = "packed int8"
    accuracy_level = 4

    def imitate(self, x: Tensor, matrix: Tensor) -> Tensor:
        blocks = F.pad(x, (0, -x.shape[1] % self.weights.block)).unflatten(
            1, (self.weights.count, -1)
        )
        return _quantized(blocks).flatten(1)[:, : x.shape[1]] @ matrix.T


@dataclass(frozen=True, eq=False)
class Int8(Operator):
    """`MatMulIntegerToFloat`, which is twice as fast as `MatMulNBits` on many rows.

    It takes one scale for each row of the matrix, so the weights are quantized again as the file
    loads. No scale depends on more than one row of inputs, so examples do not affect each other.
    """

    zero_point: int = 128
    """The inputs' code for zero. It is low after a ReLU or a GELU."""
    smoothing: Tensor | None = None
    """As in SmoothQuant, each input is divided by this, and its weights are multiplied."""
    step: float | None = None
    """One step for all smoothed inputs, which spares 6 nodes. By default each row has its own."""
    mean: Tensor | None = None
    """The mean of the smoothed inputs. The bias cancels the weights' rounding errors on it."""

    name = "int8"

    def __call__(self, op: Builder, x: Value) -> Value:
        rows, zero = self.weights.rows(op), np.uint8(self.zero_point)
        if self.smoothing is not None:
            smoothing = op("Cast", self.smoothing, to=FLOAT)
            x, rows = op("Mul", x, op("Reciprocal", smoothing)), op("Mul", rows, smoothing)
        weights, scales, zeros = int8_weights(op, rows, [1])
        step = self.step or 1 / (255 - self.zero_point)
        bias = op("Mul", scales, 0.0) if self.bias is None else op.constant(self.bias)
        if self.mean is not None:
            mean = op("Cast", self.mean, to=FLOAT)
            rounded = op("Mul", op("MatMul", op("Cast", weights, to=FLOAT), mean), scales)
            bias = op("Add", bias, op("Sub", op("MatMul", rows, mean), rounded))

        def multiply(x: Value, *rest: object) -> Value:
            operands = op("QuantizeLinear", x, step, zero), op("Transpose", weights), step, scales
            return op("MatMulIntegerToFloat", *operands, zero, *rest, domain=ONNXRUNTIME)

        if self.step:
            return multiply(x, zeros, bias)
        below = op("Mul", op("ReduceMin", x, [-1]), -1 / (step * self.zero_point))
        peaks = op("Max", op("ReduceMax", x, [-1]), below)
        # A row of zeros gets arbitrary codes here, and is then multiplied by its peak of 0.
        return op("Add", op("Mul", multiply(op("Div", x, peaks)), peaks), bias)

    def imitate(self, x: Tensor, matrix: Tensor) -> Tensor:
        if self.smoothing is not None:
            x, matrix = x / self.smoothing, matrix * self.smoothing
        return _quantized(x, self.zero_point, self.step) @ _quantized(matrix).T


def row_steps(x: Tensor, zero_point: int) -> Tensor:
    """Return the least step for each row of `x` at which its codes lie from 0 to 255."""
    above, below = x.amax(-1, True) / (255 - zero_point), x.amin(-1, True) / -zero_point
    return above.maximum(below).clamp(min=TINY)


def _quantized(x: Tensor, zero_point: int = 128, step: float | None = None) -> Tensor:
    steps = step or row_steps(x, zero_point)
    return (x / steps).round() * steps
