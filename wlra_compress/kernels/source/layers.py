"""The parts of a `Layer` that products and lookups both read."""

from numba import float32, int32

from wlra_compress.kernels.jobs import Layer, Matrix
from wlra_compress.kernels.source.language import inlined, read
from wlra_compress.kernels.source.vectors import view

_FIELDS = len(Matrix._fields)


@inlined
def widened(half: int) -> float:
    """Return the value of a bfloat16."""
    return view(float32, int32(half << 16))


@inlined
def row_bytes(matrix: Matrix) -> int:
    return matrix.columns * matrix.bits + 7 >> 3


@inlined
def factors(layer: Layer, band: int) -> tuple[Matrix, Matrix]:
    start = layer.matrices + 2 * band * _FIELDS
    return read(Matrix, start), read(Matrix, start + _FIELDS)


@inlined
def place_of(layer: Layer, row: int, size: int) -> int:
    """Return the place of a `row` among the stacked bands. A place takes `size` bytes."""
    place = 0 if size else row
    for byte in range(size):
        place |= layer.places[row * size + byte] << 8 * byte
    return place


@inlined
def first_outlier(matrix: Matrix, row: int) -> int:
    """Count the outliers above `row`."""
    first, end = 0, matrix.outlier_count
    while first < end:
        half = first + end >> 1
        first, end = (half + 1, end) if matrix.outliers[3 * half] < row else (first, half)
    return first
