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
from wlra_compress.kernels.source.vectors import Vector, VectorType, convert, full, load, store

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


@inlined
def _codes(word: int, places: Vector, mask: int) -> Vector:
    return convert(_Floats, convert(_Ints, full(_Longs, word) >> places) & mask)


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
    # The gain comes last, as in torch, and so has to wait for any column scales.
    is_scaled, size = exists(matrix.column_scales), matrix.rows * stride
    factor, places, mask = float32(1) if is_scaled else gain, load(_Longs, shifts), (1 << bits) - 1
    unchecked = columns >> 3 if (row + 1) * stride + 8 <= size else 0
    for block in range(blocks):
        scale, first = widened(scales[block]), block * matrix.block_columns >> 3
        end = min((block + 1) * matrix.block_columns, columns) + 7 >> 3
        for run in range(first, min(end, unchecked)):
            word = load(int64, matrix.codes + (row * stride + run * bits))
            store(output + 8 * run, (_codes(word, places, mask) - middle) * scale * factor)
        for run in range(max(first, unchecked), end):
            word = _word(matrix, row * stride + run * bits, size)
            store(last, (_codes(word, places, mask) - middle) * scale * factor)
            for k in range(min(8, columns - 8 * run)):
                output[8 * run + k] = last[k]
    for index in range(first_outlier(matrix, row), matrix.outlier_count):
        i, j = matrix.outliers[3 * index], matrix.outliers[3 * index + 1]
        if i != row or not 0 <= j < columns:
            break
        output[j] += float32(matrix.outliers[3 * index + 2]) * widened(scales[0])
    for j in range(columns if is_scaled else 0):
        output[j] = output[j] * widened(matrix.column_scales[j]) * gain


@separate
def _multiply_out(
    left: Matrix, right: Matrix, rows: Pointer, starts: Pointer, count: int, output: Pointer
) -> bool:
    """Write `count` `rows` of left · right at their `starts` in `output`. Fail without memory."""
    rank, columns = right.rows, right.columns
    memory = malloc(4 * (count * (rank + 3) + 4 * columns))
    if not exists(memory):
        return False
    decoded = pointer_to(float32, memory)
    weights, padded = decoded + 4 * columns, rank + 3 & -4
    for i in range(4 * columns + count * padded):
        decoded[i] = 0
    for i in range(count):
        _decode(left, rows[i], weights + i * padded)
        for j in range(columns):
            output[starts[i] + j] = 0
    # Four rows of the right factor at a time share each pass over the sums.
    a, b, c, d = decoded, decoded + columns, decoded + 2 * columns, decoded + 3 * columns
    for r in range(0, rank, 4):
        for k in range(min(4, rank - r)):
            _decode(right, r + k, decoded + k * columns)
        for i in range(count):
            sums, four = output + starts[i], weights + (i * padded + r)
            w, x, y, z = four[0], four[1], four[2], four[3]
            for j in range(columns):
                sums[j] += (w * a[j] + x * b[j]) + (y * c[j] + z * d[j])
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
