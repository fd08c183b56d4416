"""The arguments of the compiled functions, as both Python and the numba source see them.

Each field takes 8 bytes. An array is its address in Python, where 0 means that there is none, and
a pointer to its elements in the source.
"""

from array import array
from typing import Annotated, Any, NamedTuple, TypeAlias

Bytes: TypeAlias = Annotated[Any, "uint8"]
Halves: TypeAlias = Annotated[Any, "uint16"]
Words: TypeAlias = Annotated[Any, "uint32"]
Ints: TypeAlias = Annotated[Any, "int32"]
Longs: TypeAlias = Annotated[Any, "int64"]
Floats: TypeAlias = Annotated[Any, "float32"]

OK, BAD_INDEX, NO_MEMORY, BAD_STREAM = range(4)
"""What a compiled function returns."""

CHUNK = 64
"""The neighbouring inputs that share a step when they are quantized."""
OUTLIER_OCTAVES = 6
"""With 8 bits, a chunk gets 16 if it has an entry so far above its row's typical size."""
TILE = 64
"""The side of the squares in which error feedback is computed."""


class Matrix(NamedTuple):
    """A `PackedMatrix`. Its scales are bfloat16, and each of its outliers is three numbers."""

    codes: Bytes
    scales: Halves
    column_scales: Halves
    outliers: Ints
    gain: Floats
    rows: int
    columns: int
    bits: int
    block_rows: int
    block_columns: int
    outlier_count: int
    twice_middle: int
    """Twice the code that stands for zero."""


class Layer(NamedTuple):
    """The (outputs, inputs) matrix whose row i is row `places[i]` of its stacked bands."""

    matrices: Longs
    """Two `Matrix` for each band: a left factor, and a right one that may have no rows."""
    bands: int
    outputs: int
    inputs: int
    places: Bytes
    """Little-endian integers of `place_bytes` each."""
    place_bytes: int
    bias: Floats


class Call(NamedTuple):
    """A product with `rows` rows of float32, or a lookup of as many int64 indices."""

    layer: Longs
    input: Bytes
    output: Floats
    rows: int
    input_bits: int
    parallel: int
    """The address of OpenMP's `GOMP_parallel`, which runs a function on torch's threads."""
    threads: int


class Stream(NamedTuple):
    """The entropy-coded integers of a matrix. `words` and `raw` have 8 spare bytes at their end."""

    row_classes: Bytes
    column_classes: Bytes
    contexts: Bytes
    """The table for each sum of two classes."""
    intervals: Halves
    """For each table and symbol, the sum of the frequencies before it, and its own."""
    slots: Bytes
    """For each table, the symbol that each remainder of a state stands for."""
    states: Words
    words: Halves
    raw: Bytes
    rows: int
    columns: int
    lanes: int
    word_count: int
    raw_bytes: int
    signed: int


class Decoding(NamedTuple):
    stream: Longs
    codes: Bytes
    bits: int
    outliers: Ints
    outlier_count: int


class Encoding(NamedTuple):
    stream: Longs
    integers: Ints
    written: Longs
    """Gets the number of words, which fill their array from its end, and that of raw bytes."""


class Rounding(NamedTuple):
    """Tiles of a matrix that do not depend on each other. Each array has a square for each."""

    values: Floats
    scales: Floats
    from_right: Floats
    from_below: Floats
    upward: Floats
    leftward: Floats
    tiles: int
    height: int
    width: int
    half: int
    parallel: int
    threads: int


class Pictures(NamedTuple):
    """Pictures of `rows` x `width` numbers, and how many to pad them by on each side."""

    input: Floats
    output: Bytes
    steps: Floats
    offsets: Floats
    """For each picture, the value that the code 0 stands for."""
    pictures: int
    rows: int
    width: int
    above: int
    beside: int
    levels: int
    """The largest code."""
    parallel: int
    threads: int


class Scan(NamedTuple):
    """The `steps` of an LSTM on `rows` examples, or without `cells` those of a GRU."""

    layer: Longs
    input: Floats
    output: Floats
    gates: Floats
    """Room for the product of the `layer` with the `hidden` states."""
    hidden: Floats
    cells: Floats
    live: Bytes
    steps: int
    rows: int
    size: int
    time_stride: int
    row_stride: int
    """Both count vectors of the input and of the output."""
    reverse: int
    input_bits: int
    parallel: int
    threads: int


def packed(record: tuple[int, ...]) -> bytes:
    return array("q", record).tobytes()
