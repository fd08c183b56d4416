"""The stream of one entropy-coded matrix, as docs/format.md describes it.

Reading uses integers alone, and checks each size against the bytes that are left before it takes
any memory. A stream that is not valid raises ValueError.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.kernels import ans
from wlra_compress.quantization import symbols
from wlra_compress.quantization.codec import Shape
from wlra_compress.quantization.entropy import (
    RECORD,
    Entropy,
    half_octaves,
    integers_of,
    patterns,
    without_drift,
)
from wlra_compress.quantization.grid import SCALE_DTYPE
from wlra_compress.quantization.packing import pack_places, unpack_places
from wlra_compress.quantization.symbols import CLASSES, SYMBOLS, FrequencyTable

TENSORS = (*Entropy().layout((1, 1)), RECORD)
"""The tensors that a stream stands for."""

_LONGEST_SIDE = 2**30
_FINITE = range(1, 0x7F80)
"""The bit patterns of the positive, finite numbers of bfloat16."""
_NUMBER_BYTES = 9


def write_matrix(tensors: Mapping[str, Tensor]) -> Tensor:
    """Code the tensors of the `Entropy` codec. The same ones always give the same bytes."""
    tensors = {name: tensor.detach().cpu() for name, tensor in tensors.items()}
    integers, bits = integers_of(tensors), tensors[RECORD].shape[2]
    stream = numbers(*integers.shape, bits, len(tensors["outliers"]))
    classes = [tensors[name].flatten() for name in ("row_classes", "column_classes")]
    for name, side in zip(("scale", "column_scale"), classes, strict=True):
        scales = without_drift(tensors[name], integers.numel() // len(side))
        sizes = side + half_octaves(scales)
        stream += write_vector(patterns(scales)) + write_vector(sizes - sizes.min())
    return as_tensor(stream + _write_block(integers, classes[0], classes[1], signed=True))


def read_matrix(stream: Tensor) -> dict[str, Tensor]:
    """Undo `write_matrix`."""
    reader = Reader(stream)
    (n, d), bits, count = reader.header()
    (scale, rows), (column_scale, columns) = reader.side(n), reader.side(d)
    codes, outliers = reader.block(rows, columns, bits, count, signed=True)
    reader.finish()
    return {
        "codes": codes,
        "outliers": outliers,
        "scale": scale[:, None],
        "column_scale": column_scale[None],
        "row_classes": rows[:, None],
        "column_classes": columns[None],
        RECORD: codes.new_empty(0, d, bits),
    }


def write_places(packed: Tensor) -> Tensor | None:
    """Code the band of each row of an embedding, if each band keeps its rows in their order."""
    places = unpack_places(packed.cpu())
    runs = F.pad((places.argsort().diff() < 0).cumsum(0), (1, 0))
    return (
        as_tensor(numbers(len(places)) + write_vector(runs[places])) if 0 < runs[-1] < 256 else None
    )


def read_places(stream: Tensor) -> Tensor:
    """Undo `write_places`."""
    reader = Reader(stream)
    reader.check_room((count := reader.number("rows", 1, _LONGEST_SIDE), 1))
    bands = reader.vector(count)
    reader.finish()
    return pack_places(bands.argsort(stable=True).argsort())


def write_vector(values: Tensor) -> bytes:
    """Code integers of the form offset + unit·k, for an offset from 0 up and k from 0 to 255."""
    least, distinct = int(values.min()), values.unique().tolist()
    if not (unit := math.gcd(*(value - least for value in distinct))):
        return numbers(least, 0)
    if max(distinct) - least > 255 * unit:
        raise ValueError("its scales are not those that compress gave it")
    multiples = ((values - least) // unit).int()[None]
    return numbers(least, unit) + _write_block(multiples, *_one_class(len(values)), signed=False)


def as_tensor(data: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(data, "u1").copy())


def _write_block(integers: Tensor, rows: Tensor, columns: Tensor, signed: bool) -> bytes:
    counts = symbols.count_symbols(symbols.symbols_of(integers.abs()), rows, columns)
    tables = symbols.fit_tables(counts)[0]
    coded = ans.encode(integers, _model(rows, columns, tables, signed))
    listed = b"".join(bytes([t.contexts, len(t.roots), *t.roots]) for t in tables)
    return listed + numbers(len(coded.words) // 2, len(coded.raw)) + b"".join(coded)


def _one_class(count: int) -> tuple[Tensor, Tensor]:
    columns = torch.zeros(count, dtype=torch.uint8, device="cpu")
    return columns[:1], columns


def _model(rows: Tensor, columns: Tensor, tables: list[FrequencyTable], signed: bool) -> ans.Model:
    contexts = rows.new_tensor([i for i, table in enumerate(tables) for _ in range(table.contexts)])
    frequencies = rows.new_tensor([table.frequencies() for table in tables], dtype=torch.int16)
    return ans.Model(rows.contiguous(), columns.contiguous(), contexts, frequencies, signed)


def numbers(*values: int) -> bytes:
    """Write unsigned LEB128."""
    written = bytearray()
    for value in values:
        while value >= 128:
            written.append(value & 127 | 128)
            value >>= 7
        written.append(value)
    return bytes(written)


class Reader:
    def __init__(self, stream: Tensor) -> None:
        if stream.dtype != torch.uint8 or stream.ndim != 1:
            raise ValueError(f"its stream is {stream.dtype} of shape {tuple(stream.shape)}")
        self._left = memoryview(stream.numpy(force=True).tobytes())

    def take(self, count: int) -> bytes:
        if count > len(self._left):
            raise ValueError("its stream is cut off")
        taken, self._left = self._left[:count], self._left[count:]
        return bytes(taken)

    def number(self, what: str, least: int, most: int) -> int:
        value = 0
        for place in range(_NUMBER_BYTES):
            (byte,) = self.take(1)
            value |= (byte & 127) << 7 * place
            if byte < 128 and least <= value <= most:
                return value
            if byte < 128:
                break
        raise ValueError(f"its stream has {value:,} for {what}")

    def finish(self) -> None:
        if self._left:
            raise ValueError("its stream goes on past its last integer")

    def header(self) -> tuple[Shape, int, int]:
        """Read the matrix's shape, the width of its codes, and the number of its outliers."""
        n, d = (self.number(what, 1, _LONGEST_SIDE) for what in ("rows", "columns"))
        self.check_room((n, d))
        # An outlier's sign takes a bit.
        most = min(n * d, 8 * len(self._left))
        return (n, d), self.number("a width", 1, 8), self.number("outliers", 0, most)

    def check_room(self, shape: Shape) -> None:
        if 4 * ans.count_lanes(shape) > len(self._left):
            raise ValueError(f"its stream is too short for {shape[0]:,} x {shape[1]:,} integers")

    def side(self, count: int) -> tuple[Tensor, Tensor]:
        """Read the scales and the classes of the rows, or of the columns."""
        logs = self.vector(count)
        if not (int(logs.min()) in _FINITE and int(logs.max()) in _FINITE):
            raise ValueError("its scales are not positive and finite")
        scales = logs.short().view(SCALE_DTYPE)
        classes = self.vector(count) - half_octaves(scales)
        if classes.max() - classes.min() >= CLASSES:
            raise ValueError("its classes are out of range")
        return scales, (classes - classes.min()).to(torch.uint8)

    def vector(self, count: int) -> Tensor:
        """Undo `write_vector`."""
        least, unit = (self.number(what, 0, 2**15) for what in ("an offset", "a unit"))
        if not unit:
            return torch.full((count,), least, dtype=torch.int32, device="cpu")
        return least + unit * self.block(*_one_class(count), 8, 0, signed=False)[0][0].int()

    def block(
        self, rows: Tensor, columns: Tensor, bits: int, outliers: int, signed: bool
    ) -> tuple[Tensor, Tensor]:
        tables, contexts = list[FrequencyTable](), int(rows.max()) + int(columns.max()) + 1
        while contexts:
            served, length = self.take(2)
            tables.append(FrequencyTable(served, [*self.take(length)]))
            if not (1 <= served <= contexts and length <= SYMBOLS and any(tables[-1].roots)):
                raise ValueError("a table of its frequencies is not valid")
            contexts -= served
        words, raw = (self.number("a length", 0, 2**62) for _ in range(2))
        model = _model(rows, columns, tables, signed)
        coded = ans.Coded(*map(self.take, (4 * model.lanes, 2 * words, raw)))
        return ans.decode(coded, model, bits, outliers)
