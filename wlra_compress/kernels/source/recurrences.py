"""The steps of an LSTM or a GRU through a sequence, whose inputs have been multiplied already."""

from numba import float32, int32, uint8

from wlra_compress.kernels.jobs import OK, Call, Scan
from wlra_compress.kernels.source.language import (
    Pointer,
    exists,
    inlined,
    pointer_to,
    read,
    separate,
)
from wlra_compress.kernels.source.products import multiply_layer
from wlra_compress.kernels.source.threads import Queue, claim, share, worker
from wlra_compress.kernels.source.vectors import MAGIC, MAGIC_BITS, view

_LOG2_E, _LN_2, _LN_2_REST, _LARGEST = 1.4426950408889634, 0.693359375, -2.12194440e-4, 87


@inlined
def _sigmoid(x: float) -> float:
    """Compute exp(-x) as 2**n · exp(r) for a small r, in a way that LLVM can vectorize."""
    x = float32(_LARGEST) if x < -_LARGEST else float32(-_LARGEST) if x > _LARGEST else -x
    shifted = x * float32(_LOG2_E) + float32(MAGIC)
    n = shifted - float32(MAGIC)
    r, series = x - n * float32(_LN_2) - n * float32(_LN_2_REST), float32(1)
    for k in range(6):
        series = float32(1) + series * r * float32(1 / (6 - k))
    power = view(float32, int32(view(int32, shifted) - MAGIC_BITS + 127 << 23))
    return float32(1) / (float32(1) + series * power)


@inlined
def _tanh(x: float) -> float:
    return float32(2) * _sigmoid(x + x) - float32(1)


@separate
def _lstm(x: Pointer, gates: Pointer, hidden: Pointer, cell: Pointer, size: int) -> None:
    for j in range(2 * size):
        gates[j] = _sigmoid(gates[j] + x[j])
    for j in range(size):
        cell[j] = gates[size + j] * cell[j] + gates[j] * _tanh(
            gates[2 * size + j] + x[2 * size + j]
        )
    for j in range(size):
        hidden[j] = _sigmoid(gates[3 * size + j] + x[3 * size + j]) * _tanh(cell[j])


@separate
def _gru(x: Pointer, gates: Pointer, hidden: Pointer, size: int) -> None:
    for j in range(2 * size):
        gates[j] = _sigmoid(gates[j] + x[j])
    for j in range(size):
        new = _tanh(x[2 * size + j] + gates[j] * gates[2 * size + j])
        hidden[j] = new + gates[size + j] * (hidden[j] - new)


@worker
def _update(job: tuple[Scan, int], queue: Queue) -> None:
    scan, time = job
    size = scan.size
    width = size * (4 if exists(scan.cells) else 3)
    first, end = claim(queue, 0)
    while first < end:
        for row in range(first, end):
            place = time * scan.time_stride + row * scan.row_stride
            hidden = scan.hidden + row * size
            x, gates = scan.input + place * width, scan.gates + row * width
            if not exists(scan.live) or scan.live[time * scan.rows + row]:
                if exists(scan.cells):
                    _lstm(x, gates, hidden, scan.cells + row * size, size)
                else:
                    _gru(x, gates, hidden, size)
            for j in range(size):
                scan.output[place * size + j] = hidden[j]
        first, end = claim(queue, end)


def run(address: Pointer) -> int:
    scan = read(Scan, address)
    states = pointer_to(uint8, scan.hidden)
    call = Call(
        scan.layer, states, scan.gates, scan.rows, scan.input_bits, scan.parallel, scan.threads
    )
    for step in range(scan.steps):
        status = multiply_layer(call)
        if status:
            return status
        share(
            _update,
            (scan, scan.steps - 1 - step if scan.reverse else step),
            scan.rows,
            256 * scan.size,
            scan,
        )
    return OK
