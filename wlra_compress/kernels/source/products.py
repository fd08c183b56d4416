"""The product of rows of inputs with a layer: its factors, bands and bias, in one call.

The work is cut into slabs of input rows, whose digits stay in the cache, and panels of weights.
`loops.py` multiplies those.
"""

from typing import NamedTuple

from numba import float32, uint8

from wlra_compress.kernels.jobs import BAD_INDEX, CHUNK, NO_MEMORY, OK, Call, Layer, Matrix
from wlra_compress.kernels.source.digits import Digits, quantize_row, record_bytes
from wlra_compress.kernels.source.language import (
    Pointer,
    aligned,
    ceil_div,
    exists,
    free,
    inlined,
    malloc,
    pointer_to,
    prefetch,
    read,
    separate,
    stack,
)
from wlra_compress.kernels.source.layers import factors, first_outlier, place_of, row_bytes, widened
from wlra_compress.kernels.source.loops import (
    HEIGHT,
    SUMS,
    Panel,
    multiply_block,
    multiply_tile,
    unpack_panel,
)
from wlra_compress.kernels.source.threads import Queue, claim, fail, share, worker
from wlra_compress.kernels.source.tiles import MARGIN, for_width, read_scales
from wlra_compress.kernels.source.vectors import (
    FloatVector,
    IntVector,
    load,
    panel_tiles,
    store,
)
from wlra_compress.kernels.targets import LANES

_FEW = 2
"""Up to so many rows of inputs, each is a block of its own, and a panel is one tile."""
_SLAB_BYTES, _SHORTEST_SLAB = 1 << 18, 96


class Product(NamedTuple):
    """output = input · matrixᵀ + bias, for `rows` rows. Those of the output are `stride` apart."""

    matrix: Matrix
    input: Pointer
    output: Pointer
    bias: Pointer
    stride: int
    rows: int
    input_bits: int
    slab: int
    """The rows of a slab."""
    panels: int
    """The items of work in a slab: its panels, or 1 if a thread takes all of them."""


@separate
def _finish(p: Product, row: int, rows: int, first: int, span: int, totals: Pointer) -> None:
    """Store some `rows` of `span` outputs from `first` on, with the outliers, gain and bias."""
    matrix, count = p.matrix, min(span, p.matrix.rows - first)
    for index in range(first_outlier(matrix, first), matrix.outlier_count):
        i, j = matrix.outliers[3 * index], matrix.outliers[3 * index + 1]
        if not (first <= i < first + count and 0 <= j < matrix.columns):
            break
        scale = widened(matrix.scales[i]) * widened(matrix.column_scales[j])
        weight = float32(matrix.outliers[3 * index + 2]) * scale
        for r in range(rows):
            totals[r * span + i - first] += weight * p.input[(row + r) * matrix.columns + j]
    gain, whole, bias, has_bias = matrix.gain[0], count & -LANES, p.bias + first, exists(p.bias)
    for r in range(rows):
        output, sums = p.output + ((row + r) * p.stride + first), totals + r * span
        for i in range(0, whole, LANES):
            scaled = load(FloatVector, sums + i) * gain
            store(output + i, scaled + load(FloatVector, bias + i) if has_bias else scaled)
        for i in range(whole, count):
            output[i] = sums[i] * gain + bias[i] if has_bias else sums[i] * gain


@separate
def _multiply_panel(p: Product, digits: Digits, panel: Panel, row: int, first: int) -> None:
    """Compute the outputs from `first` on, for the slab that starts at `row`."""
    matrix, (height, span), rows = p.matrix, _shape(p.rows), min(p.slab, p.rows - row)
    bits, stride, width = matrix.bits, row_bytes(matrix), span // LANES
    codes, left = matrix.codes + first * stride, (matrix.rows - first) * stride
    if span * stride + MARGIN > left:
        for i in range(left):
            panel.codes[i] = codes[i]
        codes = panel.codes
    for t in range(width):
        read_scales(matrix, first + t * LANES, panel.scales + t, width)
    if height > 1:
        for_width(unpack_panel, bits, (matrix, codes, panel.quads))
    totals, size = stack(FloatVector, SUMS), digits.chunks * digits.depth * record_bytes(height)
    for index in range(ceil_div(rows, height)):
        block = Digits(digits.records + index * size, digits.depth, digits.chunks)
        done = index * height
        for r in range(height):
            for t in range(width):
                prefetch(p.output + ((row + done + r) * p.stride + first + t * LANES))
        if height == 1:
            for_width(multiply_tile, bits, (matrix, block, panel.scales, codes, totals))
        else:
            multiply_block(matrix, block, panel, totals)
        _finish(p, row + done, min(height, rows - done), first, span, pointer_to(float32, totals))


@inlined
def _shape(rows: int) -> tuple[int, int]:
    """Return the input rows of a block, and the outputs of a panel."""
    return (1, LANES) if rows <= _FEW else (HEIGHT, LANES * panel_tiles())


@worker
def _work(p: Product, queue: Queue) -> None:
    matrix, (height, span) = p.matrix, _shape(p.rows)
    chunks, depth = ceil_div(matrix.columns, CHUNK), 3 if p.input_bits > 16 else 2
    records = p.slab // height * chunks * depth * record_bytes(height)
    weights, floats = chunks * CHUNK * span, (chunks + 8) * span + chunks * CHUNK
    memory = malloc(64 + weights + 4 * floats + records + weights + MARGIN)
    if not exists(memory):
        fail(queue, NO_MEMORY)
        return
    quads = aligned(IntVector, memory)
    scales = pointer_to(FloatVector, quads + weights // 64)
    spare = pointer_to(float32, scales + (chunks + 8) * span // LANES)
    digits = Digits(pointer_to(uint8, spare + chunks * CHUNK), depth, chunks)
    panel = Panel(quads, scales, digits.records + records)

    held, each = -1, ceil_div(matrix.rows, p.panels * span) * span
    first, end = claim(queue, 0)
    while first < end:
        for item in range(first, end):
            slab, part = divmod(item, p.panels)
            row = slab * p.slab
            if slab != held:
                rows, held = min(p.slab, p.rows - row), slab
                # The last block repeats the last row.
                for r in range(ceil_div(rows, height) * height):
                    x = p.input + (row + min(r, rows - 1)) * matrix.columns
                    quantize_row(x, matrix, digits, p.input_bits, r, height, spare)
            output = part * each
            while output < min(matrix.rows, (part + 1) * each):
                _multiply_panel(p, digits, panel, row, output)
                output += span
        first, end = claim(queue, end)
    free(memory)


@separate
def _multiply_matrix(
    call: Call, matrix: Matrix, input: Pointer, output: Pointer, stride: int, bias: Pointer
) -> int:
    rows, (height, span) = call.rows, _shape(call.rows)
    longest = max(_SHORTEST_SLAB, _SLAB_BYTES // (matrix.columns * max(1, call.input_bits >> 3)))
    # Threads that take slabs of their own all unpack the same weights. Threads that share out the
    # panels all quantize the same inputs.
    enough = max(HEIGHT, min(_SHORTEST_SLAB, matrix.rows // 32))
    together = call.threads if rows >= call.threads * enough else 1
    slab = ceil_div(rows, ceil_div(rows, longest * together) * together * height) * height
    panels = 1 if together > 1 else ceil_div(matrix.rows, span)
    product = Product(matrix, input, output, bias, stride, rows, call.input_bits, slab, panels)
    cost = ceil_div(matrix.rows, panels) * matrix.columns * slab
    return share(_work, product, ceil_div(rows, slab) * panels, cost, call)


@inlined
def _gather(layer: Layer, stacked: Pointer, output: Pointer, size: int, queue: Queue) -> None:
    for i in range(layer.outputs):
        place = place_of(layer, i, size)
        if place >= layer.outputs:
            fail(queue, BAD_INDEX)
            return
        output[i] = stacked[place]


@worker
def _reorder(call: Call, queue: Queue) -> None:
    """Take rows of outputs from the order of the stacked bands to the layer's, and add the bias."""
    layer = read(Layer, call.layer)
    memory = malloc(4 * layer.outputs)
    if not exists(memory):
        fail(queue, NO_MEMORY)
        return
    stacked, size = pointer_to(float32, memory), layer.place_bytes
    first, end = claim(queue, 0)
    while first < end:
        for row in range(first, end):
            output = call.output + row * layer.outputs
            for i in range(layer.outputs):
                stacked[i] = output[i]
            # A constant size turns the loop over bytes into one load.
            if size == 2:
                _gather(layer, stacked, output, 2, queue)
            else:
                _gather(layer, stacked, output, size, queue)
            for i in range(layer.outputs if exists(layer.bias) else 0):
                output[i] += layer.bias[i]
        first, end = claim(queue, end)
    free(memory)


@inlined
def multiply_layer(call: Call) -> int:
    layer, input = read(Layer, call.layer), pointer_to(float32, call.input)
    no_bias, done, status = pointer_to(float32, 0), 0, OK
    for band in range(layer.bands):
        left, right = factors(layer, band)
        memory, rows = pointer_to(uint8, 0), input
        if right.rows:
            memory = malloc(4 * call.rows * right.rows)
            if not exists(memory):
                return NO_MEMORY
            rows = pointer_to(float32, memory)
            status = _multiply_matrix(call, right, input, rows, right.rows, no_bias)
        output, bias = call.output + done, no_bias if layer.place_bytes else layer.bias
        status = status or _multiply_matrix(call, left, rows, output, layer.outputs, bias)
        free(memory)
        done += left.rows
        if status:
            return status
    return share(_reorder, call, call.rows, 32 * layer.outputs, call) if layer.place_bytes else OK


def multiply(address: Pointer) -> int:
    return multiply_layer(read(Call, address))
