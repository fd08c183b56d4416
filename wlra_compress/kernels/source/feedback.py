"""Rounding with error feedback inside tiles. `quantization/feedback.py` has the method."""

from numba import float32

from wlra_compress.kernels.jobs import TILE, Rounding
from wlra_compress.kernels.source.language import Pointer, inlined, read
from wlra_compress.kernels.source.threads import Queue, claim, share, worker
from wlra_compress.kernels.source.vectors import VectorType, floor, load, nearest_even, store

_Row = VectorType(float32, TILE)


@inlined
def _nearest(target: float, scale: float, half: float) -> float:
    """Do what `Levels` does."""
    if half == 0:
        return nearest_even(target * scale)
    level, top = floor(target / scale), half - float32(1)
    level = -half if level < -half else top if level > top else level
    return (level + float32(0.5)) * scale


@inlined
def _add_multiple(sums: Pointer, row: Pointer, factor: float) -> None:
    store(sums, load(_Row, sums) + load(_Row, row) * factor)


@inlined
def _round_tile(job: Rounding, tile: int) -> None:
    """Turn the values into their errors, and `from_right` into what each entry passes up."""
    start, half = tile * TILE * TILE, float32(job.half)
    values, scales, below = job.values + start, job.scales + start, job.from_below + start
    upward, leftward, right = job.upward + start, job.leftward + start, job.from_right + start
    for row in range(job.height):
        i = (job.height - 1 - row) * TILE
        for column in range(job.width):
            j = job.width - 1 - column
            target = values[i + j] + right[i + j] + below[i + j]
            values[i + j] -= _nearest(target, scales[i + j], half)
            _add_multiple(right + i, leftward + j * TILE, values[i + j])
        _add_multiple(right + i, values + i, float32(1))
        for above in range(job.height - 1 - row):
            _add_multiple(below + above * TILE, right + i, upward[i + above])


@worker
def _work(job: Rounding, queue: Queue) -> None:
    first, end = claim(queue, 0)
    while first < end:
        for tile in range(first, end):
            _round_tile(job, tile)
        first, end = claim(queue, end)


def round_tiles(address: Pointer) -> int:
    job = read(Rounding, address)
    return share(_work, job, job.tiles, 16 * TILE * job.height * job.width, job)
