"""Packed matrices in Triton: unpacking rows, and the product with a few rows of inputs.

Both read the codes as they are stored: each row is a little-endian stream of `BITS` bits a code.
A program works on `DOWN` rows and `ACROSS` columns of the matrix at a time. `height` and `width`
are those of a block that shares a scale, and `ALIGNED` says that each row starts on a 32-bit word.
"""

import triton
import triton.language as tl


@triton.jit
def _load(pointers: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Load a tile as a flat one. Triton then gives neighbouring threads neighbouring columns."""
    pointers, mask = tl.broadcast(pointers, mask)
    return tl.reshape(tl.load(tl.ravel(pointers), tl.ravel(mask), 0), pointers.shape)


@triton.jit
def _weights(
    codes: tl.tensor,
    scale: tl.tensor,
    column_scale: tl.tensor,
    row: tl.tensor,
    start: int,
    columns: int,
    height: int,
    width: int,
    BITS: tl.constexpr,
    MIDDLE: tl.constexpr,
    RUN: tl.constexpr,
    ALIGNED: tl.constexpr,
    ACROSS: tl.constexpr,
) -> tl.tensor:
    """Decode `ACROSS` columns from `start` of each `row`, to float32 and without the gain.

    A thread loads a `RUN` of 8 or 4 neighbouring codes, which fit one word and share one scale.
    """
    first = start + RUN * tl.arange(0, ACROSS // RUN)[None, :]
    inside = first < columns
    origin, bit = codes + row[:, None].to(tl.int64) * tl.cdiv(columns * BITS, 8), first * BITS
    if not ALIGNED:
        skew = (origin.to(tl.int64) & 3).to(tl.int32)
        origin, bit = origin - skew, bit + 8 * skew
    words = origin.to(tl.pointer_type(tl.uint32)) + (bit >> 5)
    shift = (bit & 31).to(tl.uint32)
    code = _load(words, inside) >> shift
    if not ALIGNED or 32 % (RUN * BITS) != 0:
        spills = (bit & 31) + tl.minimum(columns - first, RUN) * BITS > 32
        code |= _load(words + 1, spills) << (32 - shift & 31)
    blocks = scale + (row[:, None] // height).to(tl.int64) * tl.cdiv(columns, width)
    step = _load(blocks + first // width, inside).to(tl.float32)
    for doubling in tl.static_range(1, 4 if RUN == 8 else 3):
        code = tl.interleave(code, code >> (RUN >> doubling) * BITS)
        step = tl.interleave(step, step)
    # Converting integers is slow. As the leading bits of a mantissa, a code is 2**BITS + code.
    mantissa = (code & (1 << BITS) - 1) << 23 - BITS
    raised = (mantissa | 127 + BITS << 23).to(tl.float32, bitcast=True)
    weights = raised * step - ((1 << BITS) + MIDDLE) * step
    if column_scale is not None:
        column = start + tl.arange(0, ACROSS)[None, :]
        weights *= tl.load(column_scale + column, mask=column < columns, other=0).to(tl.float32)
    return weights


@triton.jit(do_not_specialize=["count", "rows"])
def unpack_rows(
    output: tl.tensor,
    indices: tl.tensor,
    codes: tl.tensor,
    scale: tl.tensor,
    column_scale: tl.tensor,
    gain: tl.tensor,
    count: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
    BITS: tl.constexpr,
    MIDDLE: tl.constexpr,
    RUN: tl.constexpr,
    ALIGNED: tl.constexpr,
    DOWN: tl.constexpr,
    ACROSS: tl.constexpr,
) -> None:
    """Write the `count` rows at `indices`, or all rows. An index out of range gives NaN."""
    item, start = tl.program_id(0) * DOWN + tl.arange(0, DOWN), tl.program_id(1) * ACROSS
    row = item if indices is None else tl.load(indices + item, mask=item < count, other=0)
    known = (row >= 0) & (row < rows)
    row = tl.where(known, row, 0).to(tl.int32)
    weights = _weights(
        codes,
        scale,
        column_scale,
        row,
        start,
        columns,
        height,
        width,
        BITS,
        MIDDLE,
        RUN,
        ALIGNED,
        ACROSS,
    )
    weights *= tl.where(known, tl.load(gain).to(tl.float32), float("nan"))[:, None]
    column = start + tl.arange(0, ACROSS)[None, :]
    places = output + item[:, None].to(tl.int64) * columns + column
    tl.store(places, weights, mask=(item[:, None] < count) & (column < columns))


@triton.jit(do_not_specialize=["count", "rows"])
def multiply(
    output: tl.tensor,
    input: tl.tensor,
    bias: tl.tensor,
    codes: tl.tensor,
    scale: tl.tensor,
    column_scale: tl.tensor,
    gain: tl.tensor,
    count: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
    BITS: tl.constexpr,
    MIDDLE: tl.constexpr,
    RUN: tl.constexpr,
    ALIGNED: tl.constexpr,
    DOWN: tl.constexpr,
    ACROSS: tl.constexpr,
    ITEMS: tl.constexpr,
) -> None:
    """Write input·matrixᵀ + bias for a (count, columns) `input`, `ITEMS` of its rows at a time.

    For one row, the threads split the columns and add up at the end. More go to the tensor cores.
    """
    row = tl.program_id(0) * DOWN + tl.arange(0, DOWN)
    item = tl.program_id(1) * ITEMS + tl.arange(0, ITEMS)
    read = tl.minimum(row, rows - 1)
    total = tl.zeros((DOWN, ACROSS // RUN if ITEMS == 1 else ITEMS), tl.float32)
    for start in range(0, columns, ACROSS):
        column = start + tl.arange(0, ACROSS)[None, :]
        given = (item[:, None] < count) & (column < columns)
        x = tl.load(input + item[:, None] * columns + column, mask=given, other=0)
        weights = _weights(
            codes,
            scale,
            column_scale,
            read,
            start,
            columns,
            height,
            width,
            BITS,
            MIDDLE,
            RUN,
            ALIGNED,
            ACROSS,
        )
        if ITEMS == 1:
            total += tl.sum(tl.reshape(weights * x.to(tl.float32), (DOWN, ACROSS // RUN, RUN)), 2)
        else:
            total = tl.dot(weights.to(x.dtype), tl.trans(x), total, input_precision="ieee")
    if ITEMS == 1:
        result = tl.sum(total, 1, keep_dims=True) * tl.load(gain).to(tl.float32)
    else:
        result = total * tl.load(gain).to(tl.float32)
    if bias is not None:
        result += tl.load(bias + read).to(tl.float32)[:, None]
    wanted = (item[None, :] < count) & (row[:, None] < rows)
    tl.store(output + item[None, :] * rows + row[:, None], result, mask=wanted)
