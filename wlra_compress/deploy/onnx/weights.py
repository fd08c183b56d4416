"""A quantized matrix in an ONNX file: packed at its own width, with the nodes that widen it.

Those nodes depend on no input, so a runtime computes them once, as it loads the file. They work
on bytes, since onnxruntime folds no constant over 1 GiB.
"""

from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from onnxscript import ir
from torch import Tensor

from wlra_compress.deploy.onnx.graph import FLOAT, INT32, INT64, Builder, Value
from wlra_compress.layers.matrices import EntropyMatrix, KernelMatrix
from wlra_compress.quantization.packing import pack, row_bytes, unpack

TINY = 1e-30
_BLOCKS = (256, 128, 64, 32)
_MOST_PADDING = 0.15


class OnnxMatrix:
    """Each row is `count` blocks of `block` codes. An entry is scale · (code - `middle`)."""

    def __init__(self, matrix: KernelMatrix) -> None:
        self.matrix, self.shape, self._packed = matrix, matrix.shape, matrix.packed()
        self.bits, group, columns = (
            matrix.codec.bits,
            self._packed.grid.block_size[1],
            self.shape[1],
        )
        fitting = [size for size in _BLOCKS if group == columns or group % size == 0]
        tight = (size for size in fitting if -columns % size <= _MOST_PADDING * columns)
        self.block = next(tight, fitting[-1])
        self.count = -(-columns // self.block)
        self.middle, self._outliers = (2**self.bits - 1) / 2, torch.zeros(0, 3)
        if isinstance(matrix, EntropyMatrix):
            self._outliers = matrix.outliers
            self.middle = 128 if len(self._outliers) else 2 ** (self.bits - 1)
        self.width = 4 if self.bits <= 4 and not len(self._outliers) else 8
        """The bits that each of the widened `codes` takes."""
        self.fits_bytes = bool((self._outliers[:, 2].abs() < 128).all())

    def codes(self, op: Builder) -> Value:
        """Return (rows, count, bytes of a block), or int32 codes where not `fits_bytes`."""
        (rows, columns), width = self.shape, self.width
        codes, size = None, row_bytes(columns, width)
        for bits, plane in self._planes:
            part = op.constant(plane)
            if bits < width:
                shifts = _in_slabs(torch.arange(0, width, bits, dtype=torch.uint8), width // bits)
                part = op("BitShift", part, shifts, direction="RIGHT")
                part = op("BitwiseAnd", part, in_each_field(2**bits - 1, width))
            codes = part if codes is None else op("Add", op("Mul", codes, np.uint8(2**bits)), part)
        if rows * size % 8:
            codes = op("Slice", op("Reshape", codes, [-1]), [0], [rows * size])
        if padding := self.count * self.block * width // 8 - size:
            codes = op("Pad", op("Reshape", codes, [rows, -1]), [0, 0, 0, padding])
        if len(self._outliers):
            codes = op("Add", op("Reshape", codes, [rows, -1]), np.uint8(128 - 2**self.bits // 2))
            places, values = op("Cast", self._outliers[:, :2], to=INT64), self._outliers[:, 2] + 128
            codes = codes if self.fits_bytes else op("Cast", codes, to=INT32)
            codes = op("ScatterND", codes, places, values.byte() if self.fits_bytes else values)
        return op("Reshape", codes, [rows, self.count, -1])

    def scales(self, op: Builder) -> Value:
        """Return the scales of the `codes`, as (rows, count, 1)."""
        scale, gain, (height, group) = *self._packed[1:3], self._packed.grid.block_size
        scales = op("Cast", scale[..., None], to=FLOAT)
        if gain != 1:
            scales = op("Mul", scales, float(gain))
        if height > 1:
            scales = op("Gather", scales, op("Div", op("Range", 0, self.shape[0], 1), height))
        if self.count != scale.shape[1]:
            sources = [index * self.block // group for index in range(self.count)]
            scales = op("Gather", scales, sources, axis=1)
        return scales

    def rows(self, op: Builder, indices: Value | None = None) -> Value:
        """Decode the rows at `indices`, which has one axis, or all rows."""
        codes, scales = self.codes(op), self.scales(op)
        if indices is not None:
            codes, scales = op("Gather", codes, indices), op("Gather", scales, indices)
        if self.width == 4:
            shifts = np.array([[0], [4]], np.uint8)
            halves = op("BitShift", op("Reshape", codes, [-1]), shifts, direction="RIGHT")
            codes = op("Transpose", op("BitwiseAnd", halves, np.uint8(15)))
            codes = op("Reshape", codes, [-1, self.count, self.block])
        levels = op("Sub", op("Cast", codes, to=FLOAT), float(self.middle))
        rows = op("Flatten", op("Mul", levels, scales))
        if self.shape[1] % self.block:
            rows = op("Slice", rows, [0], [self.shape[1]], [-1])
        return self.by_columns(op, rows)

    def by_columns(self, op: Builder, x: Value) -> Value:
        """Apply the scales that the matrix may have for its columns."""
        scale = self._packed.column_scale
        return x if scale is None else op("Mul", x, op("Cast", scale.flatten(), to=FLOAT))

    @cached_property
    def _planes(self) -> list[tuple[int, Tensor]]:
        """Cut each code into parts of 8, 4, 2 or 1 bits, from its highest bit down.

        The widened bytes are cut into equal slabs, and a plane holds its part of all slabs side by
        side. So one shift of long runs of bytes unpacks it.
        """
        wide = pack(unpack(self._packed.codes, self.bits, self.shape[1]), self.width).flatten()
        wide, planes = F.pad(wide, (0, -len(wide) % 8)), []
        for bits in (bits for bits in (8, 4, 2, 1) if self.bits & bits):
            part = wide >> self.bits % bits & int(in_each_field(2**bits - 1, self.width))
            slabs = part.chunk(self.width // bits)
            plane = sum((slab << bits * n for n, slab in enumerate(slabs)), torch.tensor(0).byte())
            planes.append((bits, plane.view(*[2] * (8 // len(slabs) // 2).bit_length(), -1)))
        return planes


def in_each_field(value: int, width: int) -> np.uint8:
    """Return the byte that holds `value` in each of its fields of `width` bits."""
    return np.uint8(value * (255 // (2**width - 1)))


def int8_steps(op: Builder, weights: Value, axes: list[int]) -> Value:
    """Return the steps at which `weights` fill 8 bits, where those along `axes` share one.

    x86 without VNNI adds pairs of 8-bit products in 16 bits, and clips the sums. The runtime finds
    that out by one small product, and the weights then fill 7 bits.
    """
    operands = np.full((2, 16), 255, np.uint8), np.full((16, 2), 127, np.int8)
    sums = op("ReduceMin", op("MatMulInteger", *operands), keepdims=0)
    largest = op("Where", op("Equal", sums, np.int32(16 * 255 * 127)), 127.0, 64.0)
    return op("Div", op("Max", op("ReduceMax", op("Abs", weights), axes), TINY), largest)


def as_integers(op: Builder, x: Value, steps: Value, dtype: int = ir.DataType.INT8) -> Value:
    return op("Cast", op("Round", op("Div", x, steps)), to=dtype)


def _in_slabs(values: Tensor, count: int) -> Tensor:
    """Shape one value for each of `count` slabs to broadcast over bytes of shape (2, 2, 2, -1)."""
    axes = count.bit_length() - 1
    return values.view(*[2] * axes, *[1] * (4 - axes))
