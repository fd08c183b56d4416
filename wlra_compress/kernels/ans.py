"""Interleaved rANS for a matrix of integers. This checks the sizes, and `source/ans.py` codes.

Entry t, counted by rows, belongs to lane t mod the number of lanes. Each lane has a state of 32
bits, and all take their 16-bit words from one stream.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from wlra_compress.kernels import jobs
from wlra_compress.kernels.library import state
from wlra_compress.quantization.packing import row_bytes
from wlra_compress.quantization.symbols import SYMBOLS, TOTAL

LANE_ENTRIES = 2**14
"""The most entries of one lane. Its state takes 4 bytes, which bounds what a stream can claim."""

_LOW, _SPARE = 2**16, 8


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
    values, written = np.ascontiguousarray(integers.numpy(), "i4"), np.zeros(2, "i8")
    _check(values.shape == model.shape)
    states = np.full(model.lanes, _LOW, "<u4")
    words, raw = (np.empty(size * values.size + _SPARE, "u1") for size in (2, 3))
    _run("ans.encode", model, states, words, raw, *map(_address, (values, written)))
    parts = states, words[2 * (values.size - written[0]) : -_SPARE], raw[: written[1]]
    return Coded(*(part.tobytes() for part in parts))


def decode(coded: Coded, model: Model, bits: int, outliers: int) -> tuple[Tensor, Tensor]:
    """Return the packed codes and the side list. Integers without signs are their own codes."""
    _check(1 <= bits <= 8 and len(coded.states) == 4 * model.lanes and len(coded.words) % 2 == 0)
    n, d = model.shape
    codes = torch.empty(n, row_bytes(d, bits), dtype=torch.uint8, device="cpu")
    listed = codes.new_empty(outliers, 3, dtype=torch.int32)
    states = np.frombuffer(coded.states, "<u4").copy()
    words, raw = (np.frombuffer(part + bytes(_SPARE), "u1") for part in coded[1:])
    _run(
        "ans.decode", model, states, words, raw, codes.data_ptr(), bits, listed.data_ptr(), outliers
    )
    return codes, listed


def _run(
    name: str, model: Model, states: np.ndarray, words: np.ndarray, raw: np.ndarray, *others: int
) -> None:
    """Call the function `name` on a `jobs.Stream`, and on the `others` of its job's fields."""
    rows, columns, contexts = (np.ascontiguousarray(each.numpy(), "u1") for each in model[:3])
    frequencies = model.frequencies.numpy().astype("i8")
    _check(
        min(model.shape) > 0
        and int(rows.max()) + int(columns.max()) < len(contexts)
        and frequencies.shape[1:] == (SYMBOLS,)
        and contexts.max() < len(frequencies)
        and frequencies.min() >= 0
        and (frequencies.sum(1) == TOTAL).all()
    )
    intervals = np.stack([frequencies.cumsum(1) - frequencies, frequencies], -1).astype("u2")
    slots = np.repeat(
        np.tile(np.arange(SYMBOLS, dtype="u1"), len(frequencies)), frequencies.ravel()
    )
    arrays = map(_address, (rows, columns, contexts, intervals, slots, states, words, raw))
    sizes = *model.shape, model.lanes, (len(words) - _SPARE) // 2, len(raw) - _SPARE
    stream = np.array(jobs.Stream._make((*arrays, *sizes, model.signed)), "i8")
    _check(state.functions[name](jobs.packed((_address(stream), *others))) == jobs.OK)


def _address(array: np.ndarray) -> int:
    return array.ctypes.data


def _check(holds: bool | np.bool_) -> None:
    if not holds:
        raise ValueError("its coded integers do not agree with its header")
