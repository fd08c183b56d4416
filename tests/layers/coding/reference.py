"""A reader of format 3 that follows docs/format.md, and shares no code with the package."""

import struct
from bisect import bisect_right
from itertools import accumulate

import torch


class Bytes:
    def __init__(self, tensor):
        self.data, self.at = bytes(tensor.tolist()), 0

    def take(self, count):
        self.at += count
        assert self.at <= len(self.data)
        return self.data[self.at - count : self.at]

    def number(self):
        (byte,) = self.take(1)
        return byte if byte < 128 else byte - 128 + 128 * self.number()


def frequencies(roots):
    spare, total = 4096 - sum(root > 0 for root in roots), sum(root**2 for root in roots)
    found = [1 + root**2 * spare // total if root else 0 for root in roots]
    found[roots.index(max(roots))] += 4096 - sum(found)
    return found


def block(stream, rows, columns, signed):
    """Return the integers by rows."""
    tables = []
    while len(tables) <= max(rows) + max(columns):
        contexts, length = stream.take(2)
        tables += [frequencies(list(stream.take(length)))] * contexts
    word_count, raw_count = stream.number(), stream.number()
    lanes = -(-len(rows) * len(columns) // 16384)
    states = list(struct.unpack(f"<{lanes}I", stream.take(4 * lanes)))
    words = list(struct.unpack(f"<{word_count}H", stream.take(2 * word_count)))[::-1]
    raw = [byte >> bit & 1 for byte in stream.take(raw_count) for bit in range(8)][::-1]
    integers = []
    for t, table in enumerate(tables[row + column] for row in rows for column in columns):
        x, starts = states[t % lanes], [0, *accumulate(table)]
        s = bisect_right(starts, x % 4096) - 1
        x = table[s] * (x // 4096) + x % 4096 - starts[s]
        states[t % lanes] = x if x >= 65536 else 65536 * x + words.pop()
        k = 0 if s < 8 else s // 4 - 1
        value = s if s < 8 else (4 + s % 4) * 2**k + sum(raw.pop() << i for i in range(k))
        integers.append(-value if signed and value and raw.pop() else value)
    assert states == [65536] * lanes and not words and len(raw) < 8
    return integers


def vector(stream, count):
    offset, unit = stream.number(), stream.number()
    multiples = block(stream, [0], [0] * count, signed=False) if unit else [0] * count
    return [offset + unit * multiple for multiple in multiples]


def side(stream, count):
    patterns, sizes = vector(stream, count), vector(stream, count)
    classes = [size - pattern // 64 for size, pattern in zip(sizes, patterns, strict=True)]
    scales = [struct.unpack("<f", struct.pack("<I", pattern << 16))[0] for pattern in patterns]
    return torch.tensor(scales, dtype=torch.float64), [each - min(classes) for each in classes]


def read_stream(tensor):
    """Return the matrix before its gain."""
    stream = Bytes(tensor)
    n, d, _, _ = (stream.number() for _ in range(4))
    (row_scales, rows), (column_scales, columns) = side(stream, n), side(stream, d)
    integers = block(stream, rows, columns, signed=True)
    assert stream.at == len(stream.data)
    return row_scales[:, None] * torch.tensor(integers).view(n, d) * column_scales


def read_bias(tensor):
    stream = Bytes(tensor)
    count, bits, exponent = (stream.number() for _ in range(3))
    packed = int.from_bytes(stream.data[stream.at :], "little")
    codes = [(packed >> i * bits) % 2**bits for i in range(count)]
    return torch.tensor([(code - 2 ** (bits - 1)) * 2.0 ** (exponent - 100) for code in codes])
