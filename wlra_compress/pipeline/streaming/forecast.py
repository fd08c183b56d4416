"""The memory, the disk and the time that a streamed job will take, from its shapes alone."""

import math
import shutil
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch

from wlra_compress.calibration.scope import MATRIX_COPIES, STATISTICS_COPIES, free_bytes
from wlra_compress.errors import Error
from wlra_compress.text import describe_bytes

_FLOAT = 4
_TABLE_COPIES, _ACTIVATION_COPIES = 6, 3
_PASSES, _SUMS, _SOLVES = 14, 1.5, 8
"""Operations for each weight and row, for each entry of a covariance and row, and for each entry
of a product of a matrix with its covariances. Fitted on SmolLM2 and on random Llamas."""
_TALL = 8
"""A matrix outside of the blocks with this many rows for each column is taken for a table."""


class Shapes(NamedTuple):
    """Those of the matrices of one part, as (outputs, inputs)."""

    layers: list[tuple[int, int]]
    tables: list[tuple[int, int]]

    @classmethod
    def of(cls, shapes: Iterable[Sequence[int]], in_block: bool) -> "Shapes":
        found = cls([], [])
        for first, *others in shapes:
            if len(others) == 2 and min(others) > _TALL:
                found.tables.extend([(others[0], others[1])] * first)
            elif first == 1 and len(others) > 2:
                # A grid of position embeddings, such as (1, height, width, features).
                found.tables.append((math.prod(others[:-1]), others[-1]))
            else:
                table = not in_block and first > _TALL * math.prod(others)
                (found.tables if table else found.layers).append((first, math.prod(others)))
        return found

    @property
    def weights(self) -> int:
        return sum(n * d for n, d in self.layers + self.tables)

    @property
    def statistics(self) -> int:
        return sum(n * n + d * d for n, d in self.layers) + sum(d * d for _, d in self.tables)

    def memory(self, itemsize: int, rows: int, limit: float) -> int:
        """Count the bytes for batches of `rows`, if statistics may take `limit`."""
        sizes = [
            MATRIX_COPIES * n * d + STATISTICS_COPIES * (n * n + d * d) for n, d in self.layers
        ]
        scratch = max([0, *sizes, *(_TABLE_COPIES * n * d for n, d in self.tables)])
        outputs = sum(map(sum, self.layers)) + max((n for n, _ in self.tables), default=0)
        working = max(scratch, _ACTIVATION_COPIES * rows * outputs)
        return (
            itemsize * self.weights + int(min(_FLOAT * self.statistics, limit)) + _FLOAT * working
        )

    def operations(self, rows: int) -> float:
        solves = sum(n * d * (n + d) for n, d in self.layers)
        solves += sum(2 * n * d * d for n, d in self.tables)
        return rows * (_PASSES * self.weights + _SUMS * self.statistics) + _SOLVES * solves


class Activations(NamedTuple):
    """What goes into a block."""

    batch_rows: int = 0
    rows: int = 0
    nbytes: int = 0
    """Both of these are for the batches of all processes."""


@dataclass(frozen=True)
class Forecast:
    """For `parts` that work in floats of `itemsize`, and a new model of `output` bytes."""

    parts: Sequence[Shapes]
    itemsize: int
    output: int
    limit: int
    activations: Activations

    @property
    def memory(self) -> int:
        rows = self.activations.batch_rows
        return max(part.memory(self.itemsize, rows, self.limit) for part in self.parts)

    @property
    def disk(self) -> int:
        """Each block's inputs and gradients, the compressed model's latest, and the output."""
        return (2 * len(self.parts) + 2) * self.activations.nbytes + self.output

    @property
    def statistics(self) -> int:
        """The disk that spares gathering them a second time."""
        return _FLOAT * sum(part.statistics for part in self.parts)

    def seconds(self, device: torch.device, processes: int) -> float:
        operations = sum(part.operations(self.activations.rows) for part in self.parts)
        return operations / processes / _operations_a_second(device)

    def check(self, device: torch.device, out: Path, held: int = 0) -> None:
        """Refuse what cannot fit. An unfinished job has `held` bytes of the disk already."""
        if self.memory > (free := free_bytes(device)):
            raise Error(
                f"The largest part of the model needs about {describe_bytes(self.memory)} on "
                f"{device}, and {describe_bytes(free)} are free. Pass smaller batches or a lower "
                "`max_memory`, or use a machine with more memory.",
                cause="out of memory",
            )
        if self.disk - held > (free := free_disk(out)):
            raise Error(
                f"The job needs about {describe_bytes(self.disk - held)} of disk at {out}, and "
                f"{describe_bytes(free)} are free. Free some, pass less data, or write elsewhere."
            )

    def describe(self, device: torch.device, processes: int, keeps_statistics: bool) -> str:
        disk = self.disk + self.statistics if keeps_statistics else self.disk
        minutes = self.seconds(device, processes) / 60
        span = f"{minutes / 60:.1f} hours" if minutes > 100 else f"{math.ceil(minutes)} min"
        return (
            f"Streaming {len(self.parts) - 1} blocks. That needs about "
            f"{describe_bytes(self.memory)} more memory on {device}, {describe_bytes(disk)} of "
            f"disk, and roughly {span}."
        )


def free_disk(folder: Path) -> int:
    return shutil.disk_usage(
        next(up for up in (folder, *folder.absolute().parents) if up.exists())
    ).free


def _operations_a_second(device: torch.device) -> float:
    side = 512 if device.type == "cpu" else 4096
    matrix, times = torch.ones(side, side, device=device), []
    for _ in range(3):
        start = time.perf_counter()
        float((matrix @ matrix)[0, 0])
        times.append(time.perf_counter() - start)
    return 2 * side**3 / min(times)
