"""Reads 16 rows of a packed matrix at a time, so that each lane of a vector holds one row.

A product then sums each output in a lane of its own. The matrix stays in its saved layout. A quad
is four codes of a row that sit at the same bits of their bytes, so that a shift and a mask unpack
them together. Where the width divides 8, those are neighbouring bytes. Otherwise they are `bits`
bytes apart, since 8 codes fill so many. The inputs are put in the order of the quads.
"""

from collections.abc import Callable
from typing import Any

from numba import float32, int8

from wlra_compress.kernels.jobs import CHUNK, Matrix
from wlra_compress.kernels.source.language import (
    Pointer,
    ceil_div,
    inlined,
    pointer_to,
    prefetch,
    separate,
    stack,
    unrolled,
)
from wlra_compress.kernels.source.layers import widened
from wlra_compress.kernels.source.vectors import (
    FloatVector,
    IntVector,
    Vector,
    VectorType,
    join,
    load,
    shuffler,
    view,
)
from wlra_compress.kernels.targets import LANES

QUADS = CHUNK // 4
MARGIN = CHUNK
"""The most bytes that unpacking reads beyond the end of a row."""

_Window = VectorType(int8, 32)
_BYTES = 0x01010101


def _byte(bits: int, word: int, place: int) -> int:
    """Return which byte of half a chunk's codes goes to `place` in a lane's `word`."""
    return 4 * word + place if 8 % bits == 0 else place * bits + min(word, bits - 1)


def _column_order(bits: int) -> list[int]:
    quads = ((j * bits // 8, j * bits % 8) for j in range(8))
    half = [(8 * _byte(bits, word, i) + shift) // bits for word, shift in quads for i in range(4)]
    return [*half, *(column + CHUNK // 2 for column in half)]


def _gathering(bits: int, half: int, first: int) -> list[int]:
    """Pick the words from `first` on for a `half` of a chunk, out of the two pieces of a window."""
    start = 4 * half * bits if 2 < bits <= 4 else 0
    wanted = [
        (start + _byte(bits, first + word, place)) % 32 for word in range(4) for place in range(4)
    ]
    return [i // 16 * 64 + piece + i % 16 for piece in range(0, 64, 16) for i in wanted]


in_quads = shuffler(*map(_column_order, range(1, 9)))
"""Orders a chunk of inputs as the quads of a width have their columns."""
_first_bytes, _last_bytes = (
    shuffler(*(_gathering(bits, half, first) for bits in range(1, 9) for half in (0, 1)))
    for first in (0, 4)
)
_piece = shuffler(
    *([row * 32 + piece + i for row in range(4) for i in range(16)] for piece in (0, 16))
)
_zip = shuffler(
    *([p + k + i // 2 + 16 * (i % 2) for p in range(0, 16, 4) for i in range(4)] for k in (0, 2))
)


@inlined
def _pieces(start: Pointer, stride: int) -> tuple[Vector, Vector]:
    """Read a window of 32 bytes from the rows 0, 4, 8 and 12. Return its two pieces of 16."""
    upper = join(load(_Window, start), load(_Window, start + 4 * stride))
    lower = join(load(_Window, start + 8 * stride), load(_Window, start + 12 * stride))
    return _piece(upper, lower, 0), _piece(upper, lower, 1)


@inlined
def _transpose(square: Pointer) -> None:
    """Turn four vectors of pieces into one vector for each of the pieces' four words."""
    for _ in range(2):
        a, b, c, d = square[0], square[1], square[2], square[3]
        square[0], square[1] = _zip(a, c, 0), _zip(a, c, 1)
        square[2], square[3] = _zip(b, d, 0), _zip(b, d, 1)


@inlined
def _gather(row: int, window: Pointer, stride: int, pattern: int, planes: Pointer) -> None:
    first, second = _pieces(window + row * stride, stride)
    planes[row] = view(IntVector, _first_bytes(first, second, pattern))
    planes[4 + row] = view(IntVector, _last_bytes(first, second, pattern))


@inlined
def _extract(j: int, planes: Pointer, bits: int, into: Pointer, step: int) -> None:
    byte, shift = j * bits >> 3, j * bits & 7
    low = (1 << min(bits, 8 - shift)) - 1
    high = (1 << bits) - 1 - low
    quad = (planes[byte] >> shift) & (low * _BYTES)
    into[j * step] = quad | (planes[byte + 1] << (8 - shift)) & (high * _BYTES)


@inlined
def unpack(
    codes: Pointer, stride: int, chunk: int, half: int, bits: int, into: Pointer, step: int
) -> None:
    """Write the quads of a `half` of a tile's `chunk` to every `step`-th vector of `into`."""
    # The next tile follows this one, and is read in the same number of steps.
    for line in range(bits):
        prefetch(codes + (LANES * stride + ((2 * chunk + half) * bits + line) * 64))
    # Up to 4 bits, one window holds both halves, and up to 2 bits one piece does.
    window, planes = codes + (8 * chunk + (4 * half if bits > 4 else 0)) * bits, stack(IntVector, 9)
    unrolled(_gather, 4, (window, stride, 2 * bits - 2 + half, planes))
    _transpose(planes)
    _transpose(planes + 4)
    unrolled(_extract, 8, (planes + (half * bits if bits <= 2 else 0), bits, into, step))


@inlined
def _if_width(
    less: int, bits: int, function: Callable[..., None], arguments: tuple[Any, ...]
) -> None:
    if bits == less + 1:
        function(less + 1, *arguments)


@inlined
def for_width(function: Callable[..., None], bits: int, arguments: tuple[Any, ...]) -> None:
    """Call function(bits, *arguments) in a copy that is compiled for these `bits`."""
    unrolled(_if_width, 8, (bits, function, arguments))


@separate
def read_scales(matrix: Matrix, first: int, into: Pointer, step: int) -> None:
    """Write a vector of a tile's scales for each of its blocks, and up to 7 spare ones."""
    blocks = ceil_div(matrix.columns, matrix.block_columns)
    if matrix.block_rows == 1 and (first + LANES) * blocks + 16 <= matrix.rows * blocks:
        square = stack(IntVector, 4)
        for block in range(0, blocks, 8):
            for row in range(4):
                start = pointer_to(int8, matrix.scales + ((first + row) * blocks + block))
                square[row] = view(IntVector, _pieces(start, 2 * blocks)[0])
            _transpose(square)
            for k in range(4):
                into[(block + 2 * k) * step] = view(FloatVector, square[k] << 16)
                into[(block + 2 * k + 1) * step] = view(FloatVector, square[k] & -65536)
        return
    row, within = divmod(first, matrix.block_rows)
    for lane in range(LANES):
        for block in range(blocks):
            half = matrix.scales[row * blocks + block] if first + lane < matrix.rows else 0
            pointer_to(float32, into + block * step)[lane] = widened(half)
        row, within = (row + 1, 0) if within + 1 == matrix.block_rows else (row, within + 1)
