"""Rows of a layer's matrix, as an embedding looks them up."""

from numba import float32, int32, int64

from wlra_compress.kernels.jobs import BAD_INDEX, NO_MEMORY, Call, Layer, Matrix
from wlra_compress.kernels.source.language import (
    Pointer,
    ceil_div,
    exists,
    free,
    inlined,
    malloc,
    pointer_to,
    read,
    separate,
    stack,
)
from wlra_compress.kernels.source.layers import factors, first_outlier, place_of, row_bytes, widened
from wlra_compress.kernels.source.threads import Queue, claim, fail, share, worker
from wlra_compress.kernels.source.vectors import VectorType, convert, full, load, store

_BATCH = 32
"""The indices that share the work of decoding a right factor."""
_Longs, _Ints, _Floats = (VectorType(kind, 8) for kind in (int64, int32, float32))


@inlined
def _word(matrix: Matrix, start: int, size: int) -> int:
    """Read 8 bytes of the `size` bytes of codes, or as many as are left."""
    if start + 8 <= size:
        return load(int64, matrix.codes + start)
    word = 0
    for byte in range(size - start):
        word |= matrix.codes[start + byte] << 8 * byte
    return word


@separate
def _decode(matrix: Matrix, row: int, output: Pointer) -> None:
    """Write one row of `matrix`."""
    bits, columns, gain = matrix.bits, matrix.columns, matrix.gain[0]
    stride, blocks = row_bytes(matrix), ceil_div(columns, matrix.block_columns)
    shifts, last = stack(int64, 8), stack(float32, 8)
    for k in range(8):
        shifts[k] = k * bits
    middle = float32(matrix.twice_middle / 2)
    scales = matrix.scales + row // matrix.block_rows * blocks
    for block in range(blocks):
        scale, start = widened(scales[block]), block * matrix.block_columns
        for j in range(start, min(start + matrix.block_columns, columns), 8):
            word = _word(matrix, row * stride + (j >> 3) * bits, matrix.rows * stride)
            codes = convert(_Ints, full(_Longs, word) >> load(_Longs, shifts)) & (1 << bits) - 1
            values = (convert(_Floats, codes) - middle) * scale
            store(output + j if j + 8 <= columns else last, values)
    for j in range(columns & -8, columns):
        output[j] = last[j & 7]
    for index in range(first_outlier(matrix, row), matrix.outlier_count):
        i, j = matrix.outliers[3 * index], matrix.outliers[3 * index + 1]
        if i != row or not 0 <= j < columns:
            break
        output[j] += float32(matrix.outliers[3 * index + 2]) * widened(scales[0])
    for j in range(columns if exists(matrix.column_scales) else 0):
        output[j] *= widened(matrix.column_scales[j])
    for j in range(columns):
        output[j] *= gain


@separate
def _multiply_out(
    left: Matrix, right: Matrix, rows: Pointer, starts: Pointer, count: int, output: Pointer
) -> bool:
    """Write `count` `rows` of left · right at their `starts` in `output`. Fail without memory."""
    rank, columns = right.rows, right.columns
    memory = malloc(4 * (count * rank + columns))
    if not exists(memory):
        return False
    decoded = pointer_to(float32, memory)
    weights = decoded + columns
    for i in range(count):
        _decode(left, rows[i], weights + i * rank)
        for j in range(columns):
            output[starts[i] + j] = 0
    for r in range(rank):
        _decode(right, r, decoded)
        for i in range(count):
            sums, weight = output + starts[i], weights[i * rank + r]
            for j in range(columns):
                sums[j] += weight * decoded[j]
    free(memory)
    return True


@worker
def _work(call: Call, queue: Queue) -> None:
    layer, indices = read(Layer, call.layer), pointer_to(int64, call.input)
    rows, starts = stack(int64, _BATCH), stack(int64, _BATCH)
    first, end = claim(queue, 0)
    while first < end:
        done = 0
        for band in range(layer.bands):
            left, right = factors(layer, band)
            count = 0
            for i in range(first, end):
                inside = 0 <= indices[i] < layer.outputs
                place = place_of(layer, indices[i], layer.place_bytes) if inside else layer.outputs
                if place >= layer.outputs:
                    fail(queue, BAD_INDEX)
                elif done <= place < done + left.rows:
                    if right.rows:
                        rows[count], starts[count] = place - done, i * layer.inputs
                        count += 1
                    else:
                        _decode(left, place - done, call.output + i * layer.inputs)
                if count == _BATCH or (count and i + 1 == end):
                    if not _multiply_out(left, right, rows, starts, count, call.output):
                        fail(queue, NO_MEMORY)
                    count = 0
            done += left.rows
        first, end = claim(queue, end)


def look_up(address: Pointer) -> int:
    call = read(Call, address)
    return share(_work, call, call.rows, 16 * read(Layer, call.layer).inputs, call)
