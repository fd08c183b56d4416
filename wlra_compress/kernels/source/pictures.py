"""Quantizes each picture of a batch to unsigned bytes, with a step and a zero point of its own."""

from numba import float32, int32, uint8

from wlra_compress.kernels.jobs import Pictures
from wlra_compress.kernels.source.language import Pointer, inlined, pointer_to, read, separate
from wlra_compress.kernels.source.threads import Queue, claim, share, worker
from wlra_compress.kernels.source.vectors import INFINITY, MAGIC, TINY, maximum, view


@inlined
def _range(x: Pointer, count: int) -> tuple[float, float]:
    """Return the largest magnitudes below and above zero. An infinity counts as NaN."""
    patterns, below, above = pointer_to(int32, x), int32(0), int32(0)
    for i in range(count):
        below, above = maximum(below, int32(patterns[i] ^ 1 << 31)), maximum(above, patterns[i])
    return view(float32, int32(below + (below == INFINITY))), view(
        float32, int32(above + (above == INFINITY))
    )


@separate
def _quantize(job: Pictures, index: int) -> None:
    x = job.input + index * job.rows * job.width
    below, above = _range(x, job.rows * job.width)
    # The zero point is rounded, which takes up to one of the steps.
    step = (below + above) / float32(job.levels - 1 if below else job.levels)
    inverse = float32(1) / step if step >= TINY else float32(0)
    shifted = below * inverse + float32(MAGIC)
    job.steps[index], job.offsets[index] = step, (float32(MAGIC) - shifted) * step
    width, height = job.width + 2 * job.beside, job.rows + 2 * job.above
    output = job.output + index * height * width
    for i in range(height * width if job.above or job.beside else 0):
        output[i] = uint8(view(int32, shifted))
    for row in range(job.rows):
        values, codes = x + row * job.width, output + ((row + job.above) * width + job.beside)
        for j in range(job.width):
            codes[j] = uint8(view(int32, values[j] * inverse + shifted))


@worker
def _work(job: Pictures, queue: Queue) -> None:
    first, end = claim(queue, 0)
    while first < end:
        for index in range(first, end):
            _quantize(job, index)
        first, end = claim(queue, end)


def quantize(address: Pointer) -> int:
    job = read(Pictures, address)
    return share(_work, job, job.pictures, 16 * job.rows * job.width, job)
