"""Interleaved rANS for a matrix of integers: `csrc/ans.c`, and its twin in plain torch.

Entry t, counted by rows, belongs to lane t mod the number of lanes. Each lane has a state of 32
bits, and all take their 16-bit words from one stream. So the twin steps all lanes at once.
"""

import ctypes
import struct
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.kernels.calls import MATRIX, NO_MEMORY
from wlra_compress.kernels.library import is_on, state
from wlra_compress.quantization import integers as fixed
from wlra_compress.quantization.packing import row_bytes
from wlra_compress.quantization.symbols import (
    SYMBOLS,
    TOTAL,
    least_magnitudes,
    raw_bits,
    symbols_of,
)

LANE_ENTRIES = 2**14
"""The most entries of one lane. Its state takes 4 bytes, which bounds what a stream can claim."""

_PRECISION, _LOW, _PADDING = 12, 2**16, 8
_STREAM, _ARRAY = struct.Struct("Pq" * 7 + "q"), struct.Struct("Pq")
_INCONSISTENT = "its coded integers do not agree with its header"


class Model(NamedTuple):
    """The probabilities of an (n, d) matrix's integers, on the CPU."""

    row_classes: Tensor
    column_classes: Tensor
    contexts: Tensor
    """The table for each sum of two classes. These three are uint8."""
    frequencies: Tensor
    """(tables, SYMBOLS) int16."""
    signed: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_classes), len(self.column_classes)

    @property
    def lanes(self) -> int:
        return count_lanes(self.shape)


class Coded(NamedTuple):
    states: bytes
    words: bytes
    raw: bytes
    """Each entry's raw bits, and then its sign unless it is zero."""


def count_lanes(shape: tuple[int, int]) -> int:
    return -(-shape[0] * shape[1] // LANE_ENTRIES)


def encode(integers: Tensor, model: Model) -> Coded:
    """Code int32 `integers`, each of whose symbols has a frequency in its table."""
    if not is_on():
        return _encode_plainly(integers, model)
    integers, written = integers.contiguous(), (ctypes.c_int64 * 2)()
    states = np.empty(model.lanes, "<u4")
    words, raw = (np.empty(size * integers.numel() + 2 * _PADDING, "u1") for size in (2, 3))
    values = _ARRAY.pack(*_array(integers))
    _check(state.functions.wlra_encode(_stream(model, states, words, raw), values, written))
    return Coded(
        *(a.tobytes() for a in (states, words[len(words) - written[0] :], raw[: written[1]]))
    )


def decode(coded: Coded, model: Model, bits: int, outliers: int) -> tuple[Tensor, Tensor]:
    """Return the packed codes and the side list. Integers without signs are their own codes."""
    if not is_on():
        found = fixed.split(_decode_plainly(coded, model), bits, None if model.signed else 0)
        _check(len(found[1]) != outliers)
        return found
    n, d = model.shape
    codes = torch.empty(n, row_bytes(d, bits), dtype=torch.uint8, device="cpu")
    listed = codes.new_empty(outliers, 3, dtype=torch.int32)
    matrix = MATRIX.pack(*_array(codes), 0, 0, 0, 0, *_array(listed), n, d, bits, 1, d, 1)
    states = np.frombuffer(coded.states, "<u4").copy()
    words, raw = (np.frombuffer(part + bytes(_PADDING), "u1") for part in coded[1:])
    _check(state.functions.wlra_decode(_stream(model, states, words, raw), matrix))
    return codes, listed


def _array(tensor: Tensor) -> tuple[int, int]:
    return tensor.data_ptr(), tensor.numel()


def _stream(model: Model, *arrays: np.ndarray) -> bytes:
    fields = [*map(_array, model[:4]), *((each.ctypes.data, each.size) for each in arrays)]
    return _STREAM.pack(*(number for field in fields for number in field), model.signed)


def _check(status: int) -> None:
    if status:
        raise MemoryError() if status == NO_MEMORY else ValueError(_INCONSISTENT)


def _tables(model: Model) -> Tensor:
    """Return the table of each entry, flat."""
    return model.contexts[model.row_classes.int()[:, None] + model.column_classes].flatten().int()


def _starts(frequencies: Tensor) -> Tensor:
    return frequencies.cumsum(1) - frequencies


def _encode_plainly(integers: Tensor, model: Model) -> Coded:
    magnitudes = integers.abs().flatten()
    symbols, frequencies = symbols_of(magnitudes), model.frequencies.long()
    keys = _tables(model) * SYMBOLS + symbols
    steps = (
        each.flatten()[keys].split(model.lanes) for each in (frequencies, _starts(frequencies))
    )
    states, words = frequencies.new_full((model.lanes,), _LOW), []
    for frequency, start in reversed(list(zip(*steps, strict=True))):
        x = states[: len(frequency)]
        spills = x >> (32 - _PRECISION) >= frequency
        words.append(x[spills])
        x = torch.where(spills, x >> 16, x)
        states[: len(x)] = (x // frequency << _PRECISION) + x % frequency + start

    lengths = raw_bits(symbols).long()
    fields = magnitudes - least_magnitudes(symbols) | (integers.flatten() < 0).long() << lengths
    lengths += (magnitudes > 0) & model.signed
    places, size = lengths.cumsum(0) - lengths, row_bytes(int(lengths.sum()), 1)
    raw, fields = places.new_zeros(size + 4), fields << places % 8
    for byte in range(4):
        raw.index_add_(0, places // 8 + byte, fields >> 8 * byte & 255)
    parts = (states, "<u4"), (torch.cat(words[::-1]), "<u2"), (raw[:size], "u1")
    return Coded(*(part.numpy().astype(dtype).tobytes() for part, dtype in parts))


def _decode_plainly(coded: Coded, model: Model) -> Tensor:
    _check(len(coded.words) % 2)
    states, words, raw = (
        torch.from_numpy(np.frombuffer(part, dtype).astype("i8"))
        for part, dtype in zip(coded, ("<u4", "<u2", "u1"), strict=True)
    )
    frequencies = model.frequencies.long()
    keys = torch.repeat_interleave(frequencies.flatten())
    frequency, start = frequencies.flatten()[keys], _starts(frequencies).flatten()[keys]
    slots, read = _tables(model) * TOTAL, 0
    for step in slots.split(model.lanes):
        x = states[: len(step)]
        step += (slot := x % TOTAL)
        x.copy_(frequency[step] * (x >> _PRECISION) + slot - start[step])
        (low,) = (x < _LOW).nonzero(as_tuple=True)
        _check((read := read + len(low)) > len(words))
        x[low] = x[low] << 16 | words[read - len(low) : read]
    _check(read != len(words) or bool((states != _LOW).any()))

    symbols = (keys % SYMBOLS).int()[slots]
    low_bits, has_sign = raw_bits(symbols), (symbols > 0) & model.signed
    ends = (low_bits + has_sign).cumsum(0)
    _check(row_bytes(int(ends[-1]), 1) != len(raw))
    places, padded = ends - low_bits - has_sign.int(), F.pad(raw, (0, 4))
    windows = (padded.unfold(0, 4, 1) << torch.arange(0, 32, 8, device="cpu")).sum(1)
    fields = windows[places // 8] >> places % 8
    magnitudes = least_magnitudes(symbols) + (fields & (1 << low_bits) - 1)
    return (magnitudes * (1 - 2 * (fields >> low_bits & has_sign))).int().view(model.shape)
