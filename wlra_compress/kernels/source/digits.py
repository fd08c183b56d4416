"""Splits rows of inputs into digits of 8 bits. Nothing of one row enters the digits of another.

A chunk's first digit has a step of its largest magnitude over 127, and each further digit a step
254 times as fine. `quantize_inputs` in `plain.py` is the same in torch.
"""

from typing import NamedTuple

from numba import float32, int32, uint16

from wlra_compress.kernels.jobs import CHUNK, OUTLIER_OCTAVES, Matrix
from wlra_compress.kernels.source.language import Pointer, exists, inlined, pointer_to, separate
from wlra_compress.kernels.source.layers import widened
from wlra_compress.kernels.source.tiles import in_quads
from wlra_compress.kernels.source.vectors import (
    INFINITY,
    MAGIC,
    MAGIC_BITS,
    TINY,
    ByteVector,
    Vector,
    VectorType,
    byte_offset,
    convert,
    full,
    largest,
    load,
    minimum,
    store,
    total,
    view,
)

_Floats, _Ints, _Halves = (VectorType(kind, CHUNK) for kind in (float32, int32, uint16))
_MAGNITUDE, _MANTISSA = 0x7FFFFFFF, 23


class Digits(NamedTuple):
    """The digits of some blocks of rows, as a record for each block, chunk and digit in turn.

    A record has a chunk of int8 for each row. Then it has two floats for each row: its step, and
    its product with a chunk of the code for zero. Last comes a flag, if a further digit follows.
    """

    records: Pointer
    depth: int
    """The records of a chunk."""
    chunks: int


@inlined
def record_bytes(height: int) -> int:
    return height * (CHUNK + 8) + 8


@inlined
def terms_of(record: Pointer, height: int) -> Pointer:
    return pointer_to(float32, record + height * CHUNK)


@inlined
def _chunk(x: Pointer, matrix: Matrix, start: int, spare: Pointer) -> Vector:
    """Read a chunk of the row `x`, with any column scales, and with zeros beyond its end."""
    scaled = exists(matrix.column_scales)
    if start + CHUNK <= matrix.columns:
        values = load(_Floats, x + start)
        if scaled:
            scales = convert(_Ints, load(_Halves, matrix.column_scales + start)) << 16
            values = values * view(_Floats, scales)
        return values
    store(spare, full(_Floats, 0))
    for j in range(matrix.columns - start):
        spare[j] = x[start + j]
        if scaled:
            spare[j] *= widened(matrix.column_scales[start + j])
    return load(_Floats, spare)


@separate
def quantize_row(
    x: Pointer, matrix: Matrix, digits: Digits, bits: int, row: int, height: int, spare: Pointer
) -> None:
    """Write the digits of `x` as a `row` of blocks of `height`. `spare` holds its padded chunks."""
    size, (block, row) = record_bytes(height), divmod(row, height)
    records = digits.records + block * digits.chunks * digits.depth * size
    exponents, nonzero = full(_Ints, 0), full(_Ints, 0)
    for chunk in range(digits.chunks):
        values = _chunk(x, matrix, chunk * CHUNK, spare + chunk * CHUNK)
        store(spare + chunk * CHUNK, values)
        exponent = view(_Ints, values) >> _MANTISSA & 255
        exponents, nonzero = exponents + exponent, nonzero + minimum(exponent, full(_Ints, 1))
    # The mean of the exponents gives a typical size that a few huge entries hardly move.
    typical = total(exponents) // max(1, total(nonzero))
    outlier = typical + 1 + OUTLIER_OCTAVES << _MANTISSA if bits == 8 else 0
    middle = float32(matrix.twice_middle / 2 - (byte_offset() if matrix.bits == 8 else 0))

    for chunk in range(digits.chunks):
        values = load(_Floats, spare + chunk * CHUNK)
        peak = largest(view(_Ints, values) & _MAGNITUDE)
        # A step of NaN spoils the whole row, as a NaN or an infinity does in torch.
        step = view(float32, int32(peak + (peak == INFINITY))) * float32(1 / 127)
        rest = values * (float32(1) / step if step >= TINY else float32(0))
        depth = digits.depth if peak >= outlier else 1
        for digit in range(digits.depth):
            record = records + (chunk * digits.depth + digit) * size
            terms, flag = terms_of(record, height) + 2 * row, record + (size - 1)
            # Beside a row with more digits, a step of zero makes this one add exactly nothing.
            terms[0], terms[1], flag[0] = 0, 0, digit + 1 < depth or (row > 0 and flag[0] != 0)
            if digit < depth:
                rounded = rest + MAGIC
                nearest = view(_Ints, rounded) - MAGIC_BITS
                narrow = convert(ByteVector, nearest)
                store(record + row * CHUNK, in_quads(narrow, narrow, matrix.bits - 1))
                terms[0], terms[1] = step, middle * float32(total(nearest))
                rest, step = (rest - (rounded - MAGIC)) * 254, step * float32(1 / 254)
