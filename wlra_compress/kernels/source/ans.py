"""Interleaved rANS for a matrix of integers, as `docs/format.md` lays it out.

The caller checks the sizes and the tables. A read past the end of a stream gets its spare bytes,
and the positions are compared last, so that a damaged stream stays inside its arrays.
"""

from numba import int32, int64, uint8, uint32
from numba.cpython.unsafe.numbers import leading_zeros

from wlra_compress.kernels.jobs import BAD_STREAM, OK, Decoding, Encoding, Stream
from wlra_compress.kernels.source.language import Pointer, inlined, read, separate, stack
from wlra_compress.kernels.source.vectors import load, store
from wlra_compress.quantization.symbols import SYMBOLS, TOTAL

_PRECISION, _LOW, _DIRECT = 12, 1 << 16, 8
_RUN = 256
"""A run of a row is decoded in three short loops, each of which fits in the registers."""
_ROOM, _BUCKETS = _RUN + 8, 4 * SYMBOLS


@separate
def _read_symbols(
    stream: Stream, row: int, first: int, count: int, lane: int, word: int, symbols: Pointer
) -> tuple[int, int]:
    """Read `count` symbols of a `row`. Return the next `lane` and the next `word`."""
    contexts, classes = stream.contexts + stream.row_classes[row], stream.column_classes + first
    for j in range(count):
        state, table = int64(stream.states[lane]), contexts[classes[j]]
        symbol = stream.slots[table * TOTAL + (state & TOTAL - 1)]
        interval = stream.intervals + 2 * (table * SYMBOLS + symbol)
        state = interval[1] * (state >> _PRECISION) + (state & TOTAL - 1) - interval[0]
        refills = state - _LOW >> 63
        next_word = stream.words[min(word, stream.word_count)]
        stream.states[lane] = state << (refills & 16) | next_word & refills
        symbols[j], word, lane = symbol, word - refills, 0 if lane + 1 == stream.lanes else lane + 1
    return lane, word


@separate
def _read_values(stream: Stream, buckets: Pointer, count: int, bit: int, values: Pointer) -> int:
    """Turn symbols into their integers with the raw bits, and return the next `bit`."""
    for j in range(count):
        bucket = buckets + 4 * values[j]
        raw = load(uint32, stream.raw + min(bit >> 3, stream.raw_bytes)) >> (bit & 7)
        negative = -(raw & bucket[2]) >> 63
        values[j] = (bucket[0] + (raw & bucket[1]) ^ negative) - negative
        bit += bucket[3]
    return bit


@separate
def _pack(
    job: Decoding,
    zero: int,
    row: int,
    first: int,
    count: int,
    found: int,
    values: Pointer,
    into: Pointer,
) -> int:
    """Write `values` as codes, list those that do not fit, and return the count `found` so far."""
    bits, all_bits = job.bits, int32(0)
    for j in range(count):
        values[j] += zero
        all_bits = int32(all_bits | values[j])
    for j in range(count if all_bits >> bits else 0):
        if values[j] >> bits:
            if found < job.outlier_count:
                outlier = job.outliers + 3 * found
                outlier[0], outlier[1], outlier[2] = row, first + j, values[j] - zero
            values[j], found = zero, found + 1
    for j in range(8):
        values[count + j] = 0
    packed = stack(uint8, _ROOM)
    for run in range(count + 7 >> 3):
        eight = 0
        for k in range(8):
            eight |= values[8 * run + k] << k * bits
        store(packed + run * bits, eight)
    for byte in range(count * bits + 7 >> 3):
        into[byte] = packed[byte]
    return found


def decode(address: Pointer) -> int:
    job = read(Decoding, address)
    stream = read(Stream, job.stream)
    buckets, values = stack(int32, _BUCKETS), stack(int32, _ROOM)
    # For each symbol: its least magnitude, masks of its low bits and its sign, and their length.
    for symbol in range(SYMBOLS):
        low, sign = max(0, (symbol >> 2) - 1), min(stream.signed, symbol)
        bucket = buckets + 4 * symbol
        bucket[0] = symbol if symbol < _DIRECT else 4 + (symbol & 3) << low
        bucket[1], bucket[2], bucket[3] = (1 << low) - 1, sign << low, low + sign
    lane, word, bit, found = 0, 0, 0, 0
    zero, stride = stream.signed << job.bits - 1, stream.columns * job.bits + 7 >> 3
    for row in range(stream.rows):
        for first in range(0, stream.columns, _RUN):
            count = min(_RUN, stream.columns - first)
            codes = job.codes + (row * stride + (first >> 3) * job.bits)
            lane, word = _read_symbols(stream, row, first, count, lane, word, values)
            bit = _read_values(stream, buckets, count, bit, values)
            found = _pack(job, zero, row, first, count, found, values, codes)
    ends = word == stream.word_count and bit + 7 >> 3 == stream.raw_bytes
    for lane in range(stream.lanes):
        ends &= stream.states[lane] == _LOW
    return OK if ends and found == job.outlier_count else BAD_STREAM


@inlined
def _low_bits(magnitude: int) -> int:
    return 61 - leading_zeros(magnitude | 4)


def encode(address: Pointer) -> int:
    """Needs room for a word and 3 raw bytes for each entry."""
    job = read(Encoding, address)
    stream = read(Stream, job.stream)
    count = stream.rows * stream.columns
    lane, word = count % stream.lanes, stream.word_count
    for row in range(stream.rows - 1, -1, -1):
        contexts = stream.contexts + stream.row_classes[row]
        for j in range(stream.columns - 1, -1, -1):
            magnitude = abs(int64(job.integers[row * stream.columns + j]))
            low = _low_bits(magnitude)
            symbol, table = 4 * low + (magnitude >> low), contexts[stream.column_classes[j]]
            interval = stream.intervals + 2 * (table * SYMBOLS + symbol)
            if symbol >= SYMBOLS or interval[1] == 0:
                return BAD_STREAM
            lane = (lane if lane else stream.lanes) - 1
            state = int64(stream.states[lane])
            spills = int64(state >> 32 - _PRECISION >= interval[1])
            stream.words[word - 1] = state
            word, state = word - spills, state >> 16 * spills
            quotient = int64(uint32(state) // uint32(interval[1]))
            stream.states[lane] = state + quotient * (TOTAL - interval[1]) + interval[0]

    held, filled, written = 0, 0, 0
    for entry in range(count):
        negative, magnitude = int64(job.integers[entry] < 0), abs(int64(job.integers[entry]))
        if negative > stream.signed:
            return BAD_STREAM
        low = _low_bits(magnitude)
        held |= (magnitude & (1 << low) - 1 | negative << low) << filled
        filled += low + min(stream.signed, magnitude)
        store(stream.raw + written, held)
        written, held, filled = written + (filled >> 3), held >> (filled & -8), filled & 7
    job.written[0], job.written[1] = stream.word_count - word, written + min(filled, 1)
    return OK
