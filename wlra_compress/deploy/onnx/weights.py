"""A quantized matrix in an ONNX file: packed at its own width, with the nodes that widen it.

Those nodes depend on no input, so a runtime computes them once, as it loads the file. They look
bytes up in tables, since OpenVINO folds no shifts or masks of constants.
"""

from functools import cached_property, partial, reduce

import numpy as np
import torch
import torch.nn.functional as F
from onnxscript import ir
from torch import Tensor

from wlra_compress.deploy.onnx.graph import FLOAT, INT32, INT64, Builder, Value
from wlra_compress.layers.matrices import EntropyMatrix, KernelMatrix
from wlra_compress.quantization.packing import pack, unpack

TINY = 1e-30
_BLOCKS = (256, 128, 64, 32)
_MOST_PADDING = 0.15
_MOST_LOOKED_UP = 2**27
"""Bytes at a time. They become int32, and onnxruntime folds no constant over 1 GiB."""


class OnnxMatrix:
    """Each row is `count` blocks of `block` codes. An entry is scale · (code - `middle`)."""

    def __init__(self, matrix: KernelMatrix) -> None:
        self.matrix, self.shape, self._packed = matrix, matrix.shape, matrix.packed()
        (_, group), columns = self._packed.grid.block_size, self.shape[1]
        fitting = [size for size in _BLOCKS if group == columns or group % size == 0]
        tight = (size for size in fitting if -columns % size <= _MOST_PADDING * columns)
        self.bits, self.block = matrix.codec.bits, next(tight, fitting[-1])
        self.count = -(-columns // self.block)
        self.middle, self._outliers = (2**self.bits - 1) / 2, torch.zeros(0, 3)
        if isinstance(matrix, EntropyMatrix):
            self._outliers = matrix.outliers
            self.middle = 128 if len(self._outliers) else 2 ** (self.bits - 1)
        self.width = 4 if self.bits <= 4 and not len(self._outliers) else 8
        """The fewest bits, 4 or 8, that hold the codes, with any outliers among them."""
        self.fits_bytes = bool((self._outliers[:, 2].abs() < 128).all())

    def codes(self, op: Builder, width: int) -> Value:
        """Return (rows, count, bytes of a block), or int32 codes where not `fits_bytes`."""
        planes = (_widened(op, *plane, width) for plane in self._planes)
        codes, (rows, columns) = reduce(partial(op, "Add"), planes), self.shape
        size = (columns + columns % 2) * width // 8
        if rows * size * 8 // width % 8:
            codes = op("Slice", codes, [0], [rows * size])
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
        scale, (height, group) = self._packed.scale, self._packed.grid.block_size
        scales = op("Mul", op("Cast", scale[..., None], to=FLOAT), float(self._packed.gain))
        if height > 1:
            scales = op("Gather", scales, op("Div", op("Range", 0, self.shape[0], 1), height))
        if self.count != scale.shape[1]:
            sources = [index * self.block // group for index in range(self.count)]
            scales = op("Gather", scales, sources, axis=1)
        return scales

    def rows(self, op: Builder, indices: Value | None = None) -> Value:
        """Decode the rows at `indices`, which has one axis, or all rows."""
        codes, scales = self.codes(op, 8), self.scales(op)
        if indices is not None:
            codes, scales = op("Gather", codes, indices), op("Gather", scales, indices)
        # With a Sub, OpenVINO would take these nodes for weights that it must not fold.
        levels = op("Sum", op("Cast", codes, to=FLOAT), -float(self.middle))
        rows = op("Flatten", op("Mul", levels, scales))
        if self.shape[1] % self.block:
            rows = op("Slice", rows, [0], [self.shape[1]], [-1])
        return self.by_columns(op, rows)

    def by_columns(self, op: Builder, x: Value) -> Value:
        """Apply the scales that the matrix may have for its columns."""
        scale = self._packed.column_scale
        return x if scale is None else op("Mul", x, op("Cast", scale.flatten(), to=FLOAT))

    @cached_property
    def _planes(self) -> list[tuple[Tensor, int, int]]:
        """Cut each code into parts of 8, 4, 2 or 1 bits, so that no part straddles two bytes.

        Each plane comes with the place of its lowest bit, and its number of bits.
        """
        codes = unpack(self._packed.codes, self.bits, self.shape[1])
        codes = F.pad(codes, (0, self.shape[1] % 2)).flatten()
        codes = F.pad(codes, (0, -len(codes) % 8))
        parts = [(self.bits % bits, bits) for bits in (8, 4, 2, 1) if self.bits & bits]
        return [(pack(codes >> low & 2**bits - 1, bits), low, bits) for low, bits in parts]


def int8_weights(
    op: Builder, rows: Value, axes: list[int], least: Value | float = TINY
) -> tuple[Value, ...]:
    """Quantize `rows`, which span `axes`, at steps of at `least`. Return codes, steps and zeros.

    x86 without VNNI adds pairs of 8-bit products in 16 bits, and clips the sums. The runtime finds
    that out by one small product, and the weights then get 7 bits.
    """
    operands = np.full((2, 16), 255, np.uint8), np.full((16, 2), 127, np.int8)
    sums = op("ReduceMin", op("MatMulInteger", *operands), keepdims=0)
    largest = op("Where", op("Equal", sums, np.int32(16 * 255 * 127)), 127.0, 64.0)
    ends = [op(kind, rows, axes, keepdims=0) for kind in ("ReduceMax", "ReduceMin")]
    steps = op("Max", op("Div", op("Max", ends[0], op("Neg", ends[1])), largest), least)
    zeros = op("Expand", np.int8(0), op("Shape", steps))
    return op("QuantizeLinear", rows, steps, zeros, axis=0), steps, zeros


def _widened(op: Builder, plane: Tensor, low: int, bits: int, width: int) -> Value:
    """Move each part of `bits` in a `plane` to bit `low` of a field of `width`."""
    if bits == width:
        return op.constant(plane)
    # The table is linear in the bits of its index, so the file holds only 8 of its rows.
    basis = pack(unpack(2 ** torch.arange(8).byte()[:, None], bits, 8 // bits) << low, width)
    shifted = op("Div", op("Unsqueeze", op("Range", 0, 256, 1), [1]), [2**n for n in range(8)])
    table = op("MatMul", op("Cast", op("Mod", shifted, 2), to=FLOAT), op("Cast", basis, to=FLOAT))
    table = op("Cast", table, to=ir.DataType.UINT8)
    parts = [op("Gather", table, op("Cast", p, to=INT32)) for p in plane.split(_MOST_LOOKED_UP)]
    return op("Reshape", op("Concat", *parts, axis=0) if parts[1:] else parts[0], [-1])
