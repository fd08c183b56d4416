"""A quantized matrix in an ONNX file: packed at its own width, with the nodes that widen it.

Those nodes depend on no input, so onnxruntime runs them once, as the session starts. Its operators
take codes of 4 or 8 bits, and compute scale · (code - 2^(bits - 1)). A grid's levels lie half a
step higher. A narrower code has room for that half step once it is widened.
"""

from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.deploy.onnx.graph import FLOAT, INT32, INT64, Builder, Value
from wlra_compress.layers.matrices import EntropyMatrix, KernelMatrix
from wlra_compress.quantization.packing import pack, unpack

_BLOCKS = (256, 128, 64, 32)
_MOST_PADDING = 0.15


class OnnxMatrix:
    """Each row is `count` blocks of `block` codes, which share a scale."""

    def __init__(self, matrix: KernelMatrix) -> None:
        self.matrix, self.shape, self._grid = matrix, matrix.shape, matrix.packed().grid
        group, columns = self._grid.block_size[1], matrix.shape[1]
        fitting = [size for size in _BLOCKS if group == columns or group % size == 0]
        tight = (size for size in fitting if -columns % size <= _MOST_PADDING * columns)
        self.block = next(tight, fitting[-1])
        self.count = -(-columns // self.block)
        self.column_scale: Tensor | None = None
        self._outliers = torch.zeros(0, 3, dtype=torch.int32)
        if isinstance(matrix, EntropyMatrix):
            self.column_scale, self._outliers = matrix.column_scale[0], matrix.outliers
        self.width = 4 if self._grid.bits <= 4 and not len(self._outliers) else 8
        """The fewest bits, 4 or 8, that hold the codes, with any outliers among them."""
        self.fits_bytes = bool((self._outliers[:, 2].abs() < 128).all())

    def half_step(self, width: int) -> bool:
        """Tell whether codes of `width` leave half a step for their user to add."""
        return self.column_scale is None and self._grid.bits == width

    def codes(self, op: Builder, width: int) -> Value:
        """Return (rows, count, bytes of a block), or int32 codes where not `fits_bytes`."""
        codes = None
        for low, bits, plane in self._planes:
            part = op.constant(plane)
            if bits < width:
                part = op("Gather", self._table(low, bits, width), op("Cast", part, to=INT32))
                part = op("Reshape", part, [0, -1])
            codes = part if codes is None else op("BitwiseOr", codes, part)
        if padding := (self.count * self.block - self.shape[1]) // 8 * width:
            codes = op("Pad", codes, [0, 0, 0, padding])
        if len(self._outliers):
            places, values = op("Cast", self._outliers[:, :2], to=INT64), self._outliers[:, 2] + 128
            codes = codes if self.fits_bytes else op("Cast", codes, to=INT32)
            codes = op("ScatterND", codes, places, values.byte() if self.fits_bytes else values)
        return op("Reshape", codes, [0, self.count, -1])

    def scales(self, op: Builder, width: int) -> Value:
        """Return the scales of the `codes`, as (rows, count)."""
        gain = self.matrix.gain.detach().float().reshape(()) / self._stretch(width)
        scales = op("Mul", op("Cast", self.matrix.scale, to=FLOAT), gain)
        height, group = self._grid.block_size
        if height > 1:
            scales = op("Gather", scales, op("Div", op("Range", 0, self.shape[0], 1), height))
        sources = [index * self.block // group for index in range(self.count)]
        return op("Gather", scales, sources, axis=1) if group != self.block else scales

    def rows(self, op: Builder, indices: Value = None) -> Value:
        """Decode the rows at `indices`, which has one axis, or all rows."""
        codes, scales = self.codes(op, 8), op("Unsqueeze", self.scales(op, 8), [2])
        if indices is not None:
            codes, scales = op("Gather", codes, indices), op("Gather", scales, indices)
        levels = op("Sub", op("Cast", codes, to=FLOAT), 128 - self.half_step(8) / 2)
        rows = op("Reshape", op("Mul", levels, scales), [0, self.count * self.block])
        if self.shape[1] % self.block:
            rows = op("Slice", rows, [0], [self.shape[1]], [-1])
        return self.by_columns(op, rows)

    def columns(self, op: Builder, indices: list[int], width: int) -> Value:
        """Return some columns as the operator has them at `width`: without any half step."""
        places, per_byte = torch.tensor(indices), 8 // width
        codes = op("Gather", op("Flatten", self.codes(op, width)), places // per_byte, axis=1)
        codes = op("BitShift", codes, (places % per_byte * width).byte(), direction="RIGHT")
        codes = op("BitwiseAnd", codes, np.uint8(2**width - 1))
        levels = op("Sub", op("Cast", codes, to=FLOAT), 2.0 ** (width - 1))
        return op("Mul", levels, op("Gather", self.scales(op, width), places // self.block, axis=1))

    def by_columns(self, op: Builder, x: Value) -> Value:
        """Apply the column scales that an entropy-coded matrix has."""
        scale = self.column_scale
        return x if scale is None else op("Mul", x, op("Cast", scale, to=FLOAT))

    @cached_property
    def _planes(self) -> list[tuple[int, int, Tensor]]:
        """Cut each code into parts of 8, 4, 2 or 1 bits, so that no part straddles two bytes.

        Each plane comes after the place of its lowest bit, and its number of bits.
        """
        stored, columns = self._grid.bits, self.shape[1]
        codes = F.pad(unpack(self.matrix.codes, stored, columns), (0, -columns % 8))
        parts = [(stored % bits, bits) for bits in (8, 4, 2, 1) if stored & bits]
        return [(low, bits, pack(codes >> low & 2**bits - 1, bits)) for low, bits in parts]

    def _table(self, low: int, bits: int, width: int) -> Tensor:
        """Map each byte of a plane to the bits that it sets in the widened codes."""
        stretch, stored = self._stretch(width), self._grid.bits
        parts = unpack(torch.arange(256, dtype=torch.uint8)[:, None], bits, 8 // bits).int()
        values = stretch * (parts << low)
        if low + bits == stored:
            values += 2 ** (width - 1) - stretch * 2 ** (stored - 1) + stretch // 2
        return pack(values.byte(), width)

    def _stretch(self, width: int) -> int:
        """Return the distance between widened codes. At 2, a grid's levels are the odd numbers."""
        return 1 if self.column_scale is not None or self.half_step(width) else 2
