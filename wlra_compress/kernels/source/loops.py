"""The inner loops of a product: one row of inputs times a tile, and a block of rows times a panel.

A tile is 16 rows of weights, and a panel as many tiles as fill the registers with a block's sums.
"""

from typing import NamedTuple

from numba import int32

from wlra_compress.kernels.jobs import CHUNK, Matrix
from wlra_compress.kernels.source.digits import Digits, record_bytes, terms_of
from wlra_compress.kernels.source.language import (
    Pointer,
    ceil_div,
    inlined,
    pointer_to,
    stack,
    unrolled,
)
from wlra_compress.kernels.source.layers import row_bytes
from wlra_compress.kernels.source.tiles import QUADS, unpack
from wlra_compress.kernels.source.vectors import (
    FloatVector,
    IntVector,
    byte_offset,
    convert,
    dot,
    full,
    has_narrow_sums,
    multiply_add,
    panel_tiles,
    widen,
)
from wlra_compress.kernels.targets import LANES, NARROW_BITS

HEIGHT, SUMS = 6, 24
"""The input rows of a block, and the most vectors of sums that a block and a panel give."""


class Panel(NamedTuple):
    """Room for the unpacked quads and scales of a panel, and for a copy of the last one's codes."""

    quads: Pointer
    scales: Pointer
    codes: Pointer


@inlined
def _run(bits: int) -> int:
    """Count the quads of a partial sum. One of 16 bits gains up to 254 · 2**bits with each."""
    return min(QUADS, 1 << 7 - bits) if has_narrow_sums() and bits <= NARROW_BITS else QUADS


@inlined
def _add_sums(
    r: int, sums: Pointer, terms: Pointer, scales: Pointer, totals: Pointer, width: int
) -> None:
    """Scale the integer `sums` of row `r`, and add them to its `totals`."""
    for t in range(width):
        product = (convert(FloatVector, sums[r * width + t]) - terms[2 * r + 1]) * terms[2 * r]
        totals[r * width + t] = multiply_add(product, scales[t], totals[r * width + t])


@inlined
def _add_quad(q: int, quads: Pointer, x: Pointer, bits: int, sums: Pointer) -> None:
    """Add to the partial sum `sums[1]`, and at the end of a run move that into `sums[0]`."""
    sums[1] = dot(sums[1], quads[q], full(IntVector, x[q]), bits)
    if (q + 1) % min(_run(bits), QUADS // 2) == 0:
        sums[0], sums[1] = sums[0] + widen(sums[1], bits), full(IntVector, 0)


@inlined
def multiply_tile(
    bits: int, matrix: Matrix, digits: Digits, scales: Pointer, codes: Pointer, total: Pointer
) -> None:
    """With one row, the time goes to reading the weights, so they are unpacked in registers."""
    quads, sums, totals = stack(IntVector, 8), stack(IntVector, 2), stack(FloatVector, 1)
    stride, size, block_end = row_bytes(matrix), record_bytes(1), matrix.block_columns
    totals[0] = full(FloatVector, 0)
    for chunk in range(digits.chunks):
        if chunk * CHUNK >= block_end:
            scales, block_end = scales + 1, block_end + matrix.block_columns
        record, more = digits.records + chunk * digits.depth * size, True
        while more:
            sums[0], sums[1] = full(IntVector, 0), full(IntVector, 0)
            unpack(codes, stride, chunk, 0, bits, quads, 1)
            unrolled(_add_quad, 8, (quads, pointer_to(int32, record), bits, sums))
            unpack(codes, stride, chunk, 1, bits, quads, 1)
            unrolled(_add_quad, 8, (quads, pointer_to(int32, record) + 8, bits, sums))
            _add_sums(0, sums, terms_of(record, 1), scales, totals, 1)
            record, more = record + size, record[size - 1] != 0
    total[0] = totals[0]


@inlined
def unpack_panel(bits: int, matrix: Matrix, codes: Pointer, quads: Pointer) -> None:
    stride, width = row_bytes(matrix), panel_tiles()
    for t in range(width):
        for chunk in range(ceil_div(matrix.columns, CHUNK)):
            tile, into = codes + t * LANES * stride, quads + (chunk * QUADS * width + t)
            unpack(tile, stride, chunk, 0, bits, into, width)
            unpack(tile, stride, chunk, 1, bits, into + 8 * width, width)


@inlined
def _multiply_chunk(quads: Pointer, count: int, x: Pointer, sums: Pointer, bits: int) -> None:
    """Set `sums` to the products of `count` quads of a panel with a block of digits."""
    run, width, partial = _run(bits), panel_tiles(), stack(IntVector, SUMS)
    for i in range(HEIGHT * width):
        sums[i] = full(IntVector, 0)
    for first in range(QUADS // run):
        for i in range(HEIGHT * width):
            partial[i] = full(IntVector, 0)
        for q in range(first * run, min(count, (first + 1) * run)):
            for r in range(HEIGHT):
                four = full(IntVector, x[r * QUADS + q])
                for t in range(width):
                    at = r * width + t
                    partial[at] = dot(partial[at], quads[q * width + t], four, bits)
        for i in range(HEIGHT * width):
            sums[i] = sums[i] + widen(partial[i], bits)


@inlined
def _multiply_block(
    bits: int, matrix: Matrix, digits: Digits, panel: Panel, totals: Pointer
) -> None:
    """With many rows, the time goes to arithmetic, so a panel is unpacked once, into the cache."""
    width, scales, block_end = panel_tiles(), panel.scales, matrix.block_columns
    sums, size = stack(IntVector, SUMS), record_bytes(HEIGHT)
    for i in range(HEIGHT * width):
        totals[i] = full(FloatVector, 0)
    for chunk in range(digits.chunks):
        if chunk * CHUNK >= block_end:
            scales, block_end = scales + width, block_end + matrix.block_columns
        quads = panel.quads + chunk * QUADS * width
        count = QUADS if matrix.columns > chunk * CHUNK + CHUNK // 2 else QUADS // 2
        record, more = digits.records + chunk * digits.depth * size, True
        while more:
            _multiply_chunk(quads, count, pointer_to(int32, record), sums, bits)
            unrolled(_add_sums, HEIGHT, (sums, terms_of(record, HEIGHT), scales, totals, width))
            record, more = record + size, record[size - 1] != 0


@inlined
def multiply_block(matrix: Matrix, digits: Digits, panel: Panel, totals: Pointer) -> None:
    """Widths that the processor multiplies in the same way share their compiled code."""
    if byte_offset() and matrix.bits == 8:
        _multiply_block(8, matrix, digits, panel, totals)
    elif not has_narrow_sums() or matrix.bits > NARROW_BITS:
        _multiply_block(7, matrix, digits, panel, totals)
    elif matrix.bits == 5:
        _multiply_block(5, matrix, digits, panel, totals)
    elif matrix.bits == 4:
        _multiply_block(4, matrix, digits, panel, totals)
    else:
        _multiply_block(3, matrix, digits, panel, totals)
