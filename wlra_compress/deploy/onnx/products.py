"""The operators of onnxruntime that can multiply by a quantized matrix.

Each writes its nodes, imitates its own arithmetic in torch, and estimates its time for one weight,
in units of an 8-bit multiply-add. The estimates are from onnxruntime 1.32 on a Zen 5.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from onnxscript import ir
from torch import Tensor

from wlra_compress.deploy.onnx.graph import FLOAT, ONNXRUNTIME, Builder, Value
from wlra_compress.deploy.onnx.weights import OnnxMatrix

_READ_A_BIT = 1.1
_NODES = 1e6
"""What it costs to call a few more nodes."""
_TINY = 1e-30
_SYMMETRIC = 128


@dataclass(frozen=True, eq=False)
class Operator:
    weights: OnnxMatrix

    name: ClassVar[str]

    def write(self, op: Builder, x: Value, bias: Tensor | None = None) -> Value:
        output = self.multiply(op, x)
        return output if bias is None else op("Add", output, bias)

    def multiply(self, op: Builder, x: Value) -> Value:
        raise NotImplementedError

    def time(self, rows: float) -> float:
        raise NotImplementedError

    def noise(self, x: Tensor, matrix: Tensor) -> Tensor:
        """Return what it gives for the rows `x`, less x @ matrix.T."""
        return x.new_zeros(len(x), len(matrix))


class Float(Operator):
    """The matrix is decoded as the session starts."""

    name = "float"

    def multiply(self, op: Builder, x: Value) -> Value:
        return op("MatMul", x, op("Transpose", self.weights.rows(op)))

    def time(self, rows: float) -> float:
        return 32 * _READ_A_BIT + 3.4 * rows


@dataclass(frozen=True, eq=False)
class Packed(Operator):
    """`MatMulNBits`, on inputs as they are."""

    outliers: tuple[int, ...] = ()
    """As in LLM.int8(), these inputs go past the operator, through a small product in floats."""

    name = "packed"
    accuracy_level: ClassVar[int] = 1

    def multiply(self, op: Builder, x: Value) -> Value:
        weights, outliers = self.weights, list(self.outliers)
        (outputs, inputs), width, block = weights.shape, weights.width, weights.block
        x, scales = weights.by_columns(op, x), weights.scales(op, width)
        # The product in floats is x @ picks @ terms.T.
        picks, terms, inside = [], [], x
        if weights.half_step(width):
            # A zero point in floats would do this too, but makes the operator far slower.
            block_of = op("Div", op("Range", 0, inputs, 1), block)
            picks.append(op("OneHot", block_of, weights.count, [0.0, 0.5]))
            terms.append(scales)
        if outliers:
            chosen = op("OneHot", outliers, inputs, [0.0, 1.0], axis=0)
            picks.append(chosen)
            terms.append(weights.columns(op, outliers, width))
            inside = op("Mul", x, op("Sub", 1.0, op("ReduceSum", chosen, [1], keepdims=0)))
        sizes = {"N": outputs, "K": inputs, "bits": width, "block_size": block}
        sizes["accuracy_level"], codes = self.accuracy_level, weights.codes(op, width)
        output = op("MatMulNBits", inside, codes, scales, domain=ONNXRUNTIME, **sizes)
        if not picks:
            return output
        picked = op("MatMul", x, op("Concat", *picks, axis=1))
        return op(
            "Add", output, op("MatMul", picked, op("Transpose", op("Concat", *terms, axis=1)))
        )

    def time(self, rows: float) -> float:
        # At 8 bits it has no kernel, and decodes the matrix at each call.
        return (33 if self.weights.width == 4 else 500) + 3.5 * rows


class PackedInt8(Packed):
    """`MatMulNBits`, on inputs in 8 bits with a scale for each block."""

    name = "packed int8"
    accuracy_level = 4

    def time(self, rows: float) -> float:
        (outputs, inputs), count = self.weights.shape, len(self.outliers)
        in_floats = count and (count * Float(self.weights).time(rows) + _NODES / outputs) / inputs
        return self.weights.width * _READ_A_BIT + (1 if rows < 2 else 3 * rows) + in_floats

    def noise(self, x: Tensor, matrix: Tensor) -> Tensor:
        block, scale = self.weights.block, self.weights.column_scale
        scale = torch.ones(()) if scale is None else scale.float().clamp(min=_TINY)
        x = x.index_fill(1, torch.tensor(self.outliers, dtype=torch.long), 0)
        blocks = F.pad(x * scale, (0, -x.shape[1] % block)).unflatten(1, (-1, block))
        return (_rounded(blocks).flatten(1)[:, : x.shape[1]] / scale - x) @ matrix.T


@dataclass(frozen=True, eq=False)
class Int8Operator(Operator):
    """`MatMulIntegerToFloat`, which is three times as fast as `MatMulNBits` on many rows.

    It takes one scale for each row of the matrix, so the session rounds the weights again as it
    starts. Each row of the inputs gets a scale of its own, so examples do not affect each other.
    """

    zero_point: int = _SYMMETRIC
    """The inputs' code for zero. It is low after a ReLU or a GELU."""
    smoothing: Tensor | None = None
    """As in SmoothQuant, each input is divided by this, and its weights are multiplied."""

    name = "int8"

    def multiply(self, op: Builder, x: Value) -> Value:
        x, weights, scales = self._operands(op, x)
        # At one short query a node costs as much as its arithmetic, so these are as few as can be.
        step, zero = 1 / (255 - self.zero_point), np.uint8(self.zero_point)
        if self.zero_point == _SYMMETRIC:
            peaks = op("ReduceMax", op("Abs", x), [-1])
        else:
            below = op("Mul", op("ReduceMin", x, [-1]), -1 / (step * self.zero_point))
            peaks = op("Max", op("ReduceMax", x, [-1]), below)
        # A row of zeros gets arbitrary codes here, and is then multiplied by its peak of 0.
        codes = op("QuantizeLinear", op("Div", x, peaks), step, zero)
        output = op("MatMulIntegerToFloat", codes, weights, step, scales, zero, domain=ONNXRUNTIME)
        return op("Mul", output, peaks)

    def time(self, rows: float) -> float:
        return 8 * _READ_A_BIT + 2 + 1.4 * rows

    def noise(self, x: Tensor, matrix: Tensor) -> Tensor:
        if self.smoothing is not None:
            x, matrix = x / self.smoothing, matrix * self.smoothing
        steps = row_steps(x, self.zero_point)
        return ((x / steps).round() * steps) @ _rounded(matrix).T - x @ matrix.T

    def _operands(self, op: Builder, x: Value) -> tuple[Value, Value, Value]:
        """Return the smoothed inputs, the weights in int8, and their scales."""
        rows, matrix = self.weights.rows(op), self.weights.matrix.rows().detach()
        if self.smoothing is not None:
            smoothing = op("Cast", self.smoothing, to=FLOAT)
            x, rows = op("Mul", x, op("Reciprocal", smoothing)), op("Mul", rows, smoothing)
            matrix = matrix * self.smoothing
        # bfloat16 may round the bound down by 2^-8 of itself.
        bounds = (matrix.abs().amax(1).clamp(min=_TINY) * (1 + 2**-8)).bfloat16()
        scales = op("Div", op("Cast", bounds, to=FLOAT), _largest_weight(op))
        zeros = op("ConstantOfShape", [len(matrix)], value=ir.tensor(np.zeros(1, np.int8)))
        weights = op("Transpose", op("QuantizeLinear", rows, scales, zeros, axis=0))
        return x, weights, scales


def row_steps(x: Tensor, zero_point: int) -> Tensor:
    """Return the least step for each row of `x` at which its codes lie from 0 to 255."""
    above, below = x.amax(1, True) / (255 - zero_point), x.amin(1, True) / -zero_point
    return above.maximum(below).clamp(min=_TINY)


def _rounded(x: Tensor) -> Tensor:
    steps = (x.abs().amax(-1, True) / 127).clamp(min=_TINY)
    return (x / steps).round() * steps


def _largest_weight(op: Builder) -> Value:
    """Return 127, or 64 on a processor that adds pairs of 8-bit products in 16 bits.

    x86 without VNNI does, and clips the sums. The session finds that out by one small product.
    """
    size = 16
    operands = np.full((size, size), 255, np.uint8), np.full((size, size), 127, np.int8)
    sums = op("ReduceMin", op("MatMulInteger", *operands), keepdims=0)
    return op("Where", op("Equal", sums, np.int32(size * 255 * 127)), 127.0, 64.0)
