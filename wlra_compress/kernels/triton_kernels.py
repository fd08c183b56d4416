"""Packed matrices in Triton: unpacking rows, and the product with a few rows of inputs.

Both read the codes as they are stored: each row is a little-endian stream of `BITS` bits a code.
"""

import triton
import triton.language as tl


@triton.jit
def _weights(
    codes: tl.tensor,
    scale: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    inside: tl.tensor,
    columns: int,
    height: int,
    width: int,
    middle: float,
    BITS: tl.constexpr,
) -> tl.tensor:
    """Return scale · (code - middle) at each `row` and `column`, and 0 where not `inside`."""
    bit = column * BITS
    place = codes + row * ((columns * BITS + 7) // 8) + bit // 8
    word = tl.load(place, mask=inside, other=0).to(tl.int32)
    if 8 % BITS != 0:
        spills = inside & (bit % 8 + BITS > 8)
        word = word | tl.load(place + 1, mask=spills, other=0).to(tl.int32) << 8
    code = word >> bit % 8 & (1 << BITS) - 1
    # The scales are bfloat16, which is the upper half of a float32 on any GPU.
    block = row // height * ((columns + width - 1) // width) + column // width
    half = tl.load(scale + block, mask=inside, other=0).to(tl.int32)
    return (code.to(tl.float32) - middle) * (half << 16).to(tl.float32, bitcast=True)


@triton.jit
def unpack_rows(
    output: tl.tensor,
    indices: tl.tensor,
    codes: tl.tensor,
    scale: tl.tensor,
    count: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
    middle: float,
    BITS: tl.constexpr,
    DOWN: tl.constexpr,
    ACROSS: tl.constexpr,
) -> None:
    """Write the `count` rows at `indices`. One that is out of range comes out as NaN."""
    item = tl.program_id(0).to(tl.int64) * DOWN + tl.arange(0, DOWN)[:, None]
    column = tl.program_id(1) * ACROSS + tl.arange(0, ACROSS)[None, :]
    row = tl.load(indices + item, mask=item < count, other=0)
    wanted, known = (item < count) & (column < columns), (row >= 0) & (row < rows)
    found = _weights(
        codes, scale, row, column, wanted & known, columns, height, width, middle, BITS
    )
    tl.store(output + item * columns + column, tl.where(known, found, float("nan")), mask=wanted)


@triton.jit
def multiply(
    output: tl.tensor,
    input: tl.tensor,
    codes: tl.tensor,
    scale: tl.tensor,
    count: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
    middle: float,
    BITS: tl.constexpr,
    DOWN: tl.constexpr,
    ACROSS: tl.constexpr,
) -> None:
    """Write input·matrixᵀ for a (count, columns) `input`, 16 of its rows at a time."""
    row = tl.program_id(0).to(tl.int64) * DOWN + tl.arange(0, DOWN)[None, :]
    item = tl.program_id(1) * 16 + tl.arange(0, 16)[:, None]
    total = tl.zeros((16, DOWN), tl.float32)
    for start in range(0, columns, ACROSS):
        column = start + tl.arange(0, ACROSS)
        given = (item < count) & (column[None, :] < columns)
        x = tl.load(input + item * columns + column[None, :], mask=given, other=0)
        inside = (row < rows) & (column[:, None] < columns)
        w = _weights(
            codes, scale, row, column[:, None], inside, columns, height, width, middle, BITS
        )
        total += tl.dot(x, w, input_precision="ieee")
    tl.store(output + item * rows + row, total, mask=(item < count) & (row < rows))
