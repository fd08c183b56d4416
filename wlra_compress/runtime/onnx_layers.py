"""Stand-ins for quantized layers, which export as onnxruntime's operators for packed weights.

`MatMulNBits` and `GatherBlockQuantized` take codes of 2, 4 or 8 bits, and compute
scale · (code - 2^(bits - 1)). Our levels lie half a step higher. A narrower code has room for that
half step once it is widened. For the others, it is added afterwards. An entropy-coded matrix has
the operators' own levels, and its column scales and outliers are applied around them.

What is done to the weights alone is in the graph too, so the file holds them as they are packed.
onnxruntime computes that part once, when it loads the file.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from onnx.defs import OpSchema
from onnxscript.values import Op, Opset
from torch import Tensor, nn

from wlra_compress.layers.matrices import EntropyMatrix, KernelMatrix
from wlra_compress.layers.product import ProductLayer, Stage
from wlra_compress.quantization.entropy import integers_of
from wlra_compress.quantization.integers import split
from wlra_compress.quantization.packing import pack, unpack, unpack_places
from wlra_compress.runtime.staging import StagedLayer, constant, staged_product

_BLOCKS = (256, 128, 64, 32)
_MOST_PADDING = 0.15
_TYPES = [f"tensor({name})" for name in ("float", "uint8", "int32", "int64")]

torch.library.define(
    "wlra::product", "(Tensor x, Tensor codes, Tensor scales, int[] sizes) -> Tensor"
)
torch.library.define(
    "wlra::rows", "(Tensor codes, Tensor rows, Tensor scales, int[] sizes) -> Tensor"
)


def _product_shape(x: Tensor, codes: Tensor, scales: Tensor, sizes: list[int]) -> Tensor:
    return x.new_empty(*x.shape[:-1], len(codes))


def _rows_shape(codes: Tensor, rows: Tensor, scales: Tensor, sizes: list[int]) -> Tensor:
    return scales.new_empty(*rows.shape, scales.shape[1] * sizes[1])


torch.library.register_fake("wlra::product", _product_shape)
torch.library.register_fake("wlra::rows", _rows_shape)


def _operator(name: str, inputs: int, *attributes: str) -> Any:
    """Declare one of onnxruntime's own operators, which the onnx package does not know."""
    schema = OpSchema(
        name,
        "com.microsoft",
        1,
        inputs=[OpSchema.FormalParameter(f"input{i}", f"T{i}") for i in range(inputs)],
        outputs=[OpSchema.FormalParameter("output", f"T{inputs - 1}")],
        type_constraints=[(f"T{i}", _TYPES, "") for i in range(inputs)],
        attributes=[OpSchema.Attribute(each, OpSchema.AttrType.INT) for each in attributes],
    )
    return Op(Opset("com.microsoft", 1), name, schema)


def _product(x: Any, codes: Any, scales: Any, sizes: Sequence[int]) -> Any:
    names = "bits", "block_size", "N", "K", "accuracy_level"
    attributes = dict(zip(names, sizes, strict=True))
    return _operator("MatMulNBits", 3, *names)(x, codes, scales, **attributes)


def _rows(codes: Any, rows: Any, scales: Any, sizes: Sequence[int]) -> Any:
    attributes = {"bits": sizes[0], "block_size": sizes[1], "gather_axis": 0, "quantize_axis": 1}
    return _operator("GatherBlockQuantized", 3, *attributes)(codes, rows, scales, **attributes)


TRANSLATIONS: dict[Any, Callable[..., Any]] = {
    torch.ops.wlra.product.default: _product,
    torch.ops.wlra.rows.default: _rows,
}


class Blocks(nn.Module):
    """A quantized matrix in the operators' terms."""

    codes: Tensor
    scale: Tensor
    gain: Tensor

    def __init__(self, matrix: KernelMatrix) -> None:
        super().__init__()
        self.shape, self.grid = matrix.shape, matrix.packed().grid
        stored, width, columns = self.grid.bits, self.grid.block_size[1], matrix.shape[1]
        self.bits = next(bits for bits in (2, 4, 8) if bits >= stored)
        self.widened = self.bits > stored
        """Whether the operators' levels are the matrix's, with no half step left to add."""
        fitting = [size for size in _BLOCKS if width == columns or width % size == 0]
        tight = (size for size in fitting if -columns % size <= _MOST_PADDING * columns)
        self.block = next(tight, fitting[-1])
        self.count = -(-columns // self.block)
        constant(self, scale=matrix.scale)
        self._hold(matrix)

    def _hold(self, matrix: Any) -> None:
        codes, stored = matrix.codes, self.grid.bits
        if self.widened:
            odd = 2 * unpack(codes, stored, self.shape[1]) + (1 + 2 ** (self.bits - 1) - 2**stored)
            codes = pack(odd, self.bits)
        constant(self, codes=codes, gain=matrix.gain.float() / (1 + self.widened))

    def multiply(self, x: Tensor, bias: Tensor | None, level: int) -> Tensor:
        codes = self._padded_codes().view(self.shape[0], self.count, -1)
        sizes = [self.bits, self.block, *self.shape, level]
        output = torch.ops.wlra.product(x, codes, self._block_scales(), sizes)
        if self.widened:
            return output if bias is None else output + bias
        width = self.grid.block_size[1]
        padded = F.pad(x, (0, -self.shape[1] % width)) if self.shape[1] % width else x
        sums, halves = padded.unflatten(-1, (-1, width)).sum(-1), self._scales() / 2
        if halves.shape[1] > 1:
            return output + F.linear(sums, halves, bias)
        # torch 2.6 cannot export a product over one number if the other axes are dynamic.
        output = output + sums * halves[:, 0]
        return output if bias is None else output + bias

    def take(self, indices: Tensor) -> Tensor:
        scales = self._block_scales()
        rows = torch.ops.wlra.rows(self._padded_codes(), indices, scales, [self.bits, self.block])
        if not self.widened:
            halves = F.embedding(indices, scales / 2)[..., None]
            rows = (rows.unflatten(-1, (self.count, self.block)) + halves).flatten(-2)
        return rows[..., : self.shape[1]]

    def dense(self) -> Tensor:
        return self.take(torch.arange(self.shape[0]))

    def _padded_codes(self) -> Tensor:
        padding = self.count * self.block * self.bits // 8 - self.codes.shape[1]
        return F.pad(self.codes, (0, padding)) if padding else self.codes

    def _scales(self) -> Tensor:
        """Return those of our grid, with a row for each row of the matrix."""
        scales, height = self.scale.float() * self.gain, self.grid.block_size[0]
        if height > 1:
            scales = scales.index_select(0, torch.arange(self.shape[0]) // height)
        return scales

    def _block_scales(self) -> Tensor:
        sources = [index * self.block // self.grid.block_size[1] for index in range(self.count)]
        scales = self._scales()
        in_order = sources == list(range(scales.shape[1]))
        return scales if in_order else scales.index_select(1, torch.tensor(sources))


class IntegerBlocks(Blocks):
    """An entropy-coded matrix in the operators' terms."""

    column_scale: Tensor
    rows: Tensor
    columns: Tensor
    values: Tensor
    """These three list the outliers."""
    starts: Tensor
    counts: Tensor
    """Where each row's outliers are in that list."""

    def _hold(self, matrix: Any) -> None:
        codes, outliers = split(integers_of(dict(matrix.named_buffers())), self.bits)
        self.widened, (rows, columns, values) = True, outliers.long().T
        constant(self, codes=codes, gain=matrix.gain.float(), column_scale=matrix.column_scale[0])
        constant(self, rows=rows, columns=columns, values=values * self._scales()[rows, 0])
        counts = rows.bincount(minlength=self.shape[0])
        constant(self, starts=(counts.cumsum(0) - counts).int(), counts=counts.int())
        self.longest = int(counts.max())

    def multiply(self, x: Tensor, bias: Tensor | None, level: int) -> Tensor:
        x = x * self.column_scale.float()
        output = super().multiply(x, bias, level)
        if not self.longest:
            return output
        terms = x.index_select(-1, self.columns) * self.values
        return output.scatter_add(-1, self.rows.expand(terms.shape), terms)

    def take(self, indices: Tensor) -> Tensor:
        rows = super().take(indices)
        if self.longest:
            starts, counts = (F.embedding(indices, t[:, None]) for t in (self.starts, self.counts))
            places = (starts + (ahead := torch.arange(self.longest))).clamp(max=len(self.rows) - 1)
            columns, values = (
                F.embedding(places, t[:, None])[..., 0] for t in (self.columns, self.values)
            )
            rows = rows.scatter_add(-1, columns, values * (ahead < counts))
        return rows * self.column_scale.float()


class _Product(nn.Module):
    bias: Tensor | None

    def __init__(self, stage: Stage, blocks: Blocks, bias: Tensor | None, level: int) -> None:
        super().__init__()
        self.operation, self.blocks, self.level = stage.operation, blocks, level
        constant(self, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        if self.operation.takes_rows:
            return self.blocks.multiply(x, self.bias, self.level)
        return self.operation.apply(x, self.blocks.dense(), self.bias)


class _Table(nn.Module):
    """Each of `pieces` lists a band's matrix, or its left and its right factor."""

    places: Tensor | None

    def __init__(self, pieces: list[list[Blocks]], places: Tensor | None) -> None:
        super().__init__()
        self.pieces: Any = nn.ModuleList(map(nn.ModuleList, pieces))
        constant(self, places=None if places is None else unpack_places(places).int())

    def forward(self, indices: Tensor) -> Tensor:
        places = indices
        if self.places is not None:
            places = F.embedding(indices, self.places[:, None])[..., 0].long()
        found = None
        for left, *others in self.pieces:
            rows = left.take(places if self.places is None else places.clamp(0, left.shape[0] - 1))
            for right in others:
                rows = rows.flatten(0, -2).mm(right.dense()).view(*places.shape, -1)
            found = rows if found is None else rows.where(places[..., None] >= 0, found)
            places = places - left.shape[0]
        assert found is not None
        return found


def stand_ins(layers: list[ProductLayer], int8_activations: bool) -> dict[nn.Module, nn.Module]:
    """Make a stand-in for each layer. Tied ones share their `Blocks`."""
    matrices = dict.fromkeys(matrix for layer in layers for matrix in layer.matrices)
    blocks = {m: (IntegerBlocks if isinstance(m, EntropyMatrix) else Blocks)(m) for m in matrices}

    def product(stage: Stage, bias: Tensor | None) -> nn.Module:
        return _Product(stage, blocks[stage.matrix], bias, level=4 if int8_activations else 1)

    def table(layer: ProductLayer) -> nn.Module:
        pieces, places = layer.pieces()
        factors = [[blocks[matrix] for matrix in piece.matrices] for piece in pieces]
        return StagedLayer(layer, _Table(factors, places))

    return {m: table(m) if m.operation.looks_up else staged_product(m, product) for m in layers}
