"""The operators of onnxruntime that multiply by a quantized matrix."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.deploy.onnx.graph import FLOAT, ONNXRUNTIME, Builder, Value
from wlra_compress.deploy.onnx.weights import (
    TINY,
    OnnxMatrix,
    as_integers,
    in_each_field,
    int8_steps,
)


@dataclass(frozen=True, eq=False)
class Operator:
    """`MatMul`, with a matrix that is decoded as the file loads."""

    weights: OnnxMatrix

    name: ClassVar[str] = "float"

    def __call__(self, op: Builder, x: Value) -> Value:
        return op("MatMul", x, op("Transpose", self.weights.rows(op)))

    def as_multiplied(self, x: Tensor) -> Tensor:
        """Return the values that the operator multiplies by in the place of the rows `x`."""
        return x


class Packed(Operator):
    """`MatMulNBits`, which computes with scale · (code - 2^(width - 1)), on inputs as they are."""

    name = "packed"
    accuracy_level: ClassVar[int] = 1

    def __call__(self, op: Builder, x: Value) -> Value:
        weights, leading = self.weights, [0] * (len(x.shape) - 1)
        (outputs, inputs), width, block = weights.shape, weights.width, weights.block
        x, codes = weights.by_columns(op, x), weights.codes(op)
        scales, middle = op("Flatten", weights.scales(op)), weights.middle
        # A grid's middle lies between two codes. Doubled codes have a whole number there.
        if middle % 1 and weights.bits < width:
            codes, scales, middle = op("Add", codes, codes), op("Mul", scales, 0.5), 2 * middle
        offset, half_step = divmod(2 ** (width - 1) - middle, 1)
        if offset:
            codes = op("Add", codes, in_each_field(int(offset), width))
        sizes = {"N": outputs, "K": inputs, "bits": width, "block_size": block}
        sizes["accuracy_level"] = self.accuracy_level
        output = op("MatMulNBits", x, codes, scales, domain=ONNXRUNTIME, **sizes)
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

    def as_multiplied(self, x: Tensor) -> Tensor:
        block = self.weights.block
        blocks = F.pad(x, (0, -x.shape[1] % block)).unflatten(1, (-1, block))
        return _quantized(blocks, 128).flatten(1)[:, : x.shape[1]]


@dataclass(frozen=True, eq=False)
class Int8(Operator):
    """`MatMulIntegerToFloat`, which is twice as fast as `MatMulNBits` on many rows.

    It takes one scale for each row of the matrix, so the weights are quantized again as the file
    loads. Each row of the inputs gets a scale of its own, so examples do not affect each other.
    """

    zero_point: int = 128
    """The inputs' code for zero. It is low after a ReLU or a GELU."""
    smoothing: Tensor | None = None
    """As in SmoothQuant, each input is divided by this, and its weights are multiplied."""

    name = "int8"

    def __call__(self, op: Builder, x: Value) -> Value:
        rows, zero = self.weights.rows(op), np.uint8(self.zero_point)
        if self.smoothing is not None:
            smoothing = op("Cast", self.smoothing, to=FLOAT)
            x, rows = op("Mul", x, op("Reciprocal", smoothing)), op("Mul", rows, smoothing)
        scales = int8_steps(op, rows, [-1])
        weights, scales = (
            op("Transpose", as_integers(op, rows, scales)),
            op("Reshape", scales, [-1]),
        )
        step = 1 / (255 - self.zero_point)
        below = op("Mul", op("ReduceMin", x, [-1]), -1 / (step * self.zero_point))
        peaks = op("Max", op("ReduceMax", x, [-1]), below)
        # A row of zeros gets arbitrary codes here, and is then multiplied by its peak of 0.
        codes = op("QuantizeLinear", op("Div", x, peaks), step, zero)
        output = op("MatMulIntegerToFloat", codes, weights, step, scales, zero, domain=ONNXRUNTIME)
        return op("Mul", output, peaks)

    def as_multiplied(self, x: Tensor) -> Tensor:
        smoothing = torch.ones(()) if self.smoothing is None else self.smoothing
        return _quantized(x / smoothing, self.zero_point) * smoothing


def _quantized(x: Tensor, zero_point: int) -> Tensor:
    """Round each row at the least step for which its codes lie from 0 to 255."""
    above, below = x.amax(-1, True) / (255 - zero_point), x.amin(-1, True) / -zero_point
    steps = above.maximum(below).clamp(min=TINY)
    return (x / steps).round() * steps
