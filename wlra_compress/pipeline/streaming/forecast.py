"""The memory, the disk and the time that a streamed job will take, from its shapes alone."""

import math
import shutil
import time
from pathlib import Path

import torch
from torch import Tensor

from wlra_compress.calibration.memory import free_bytes, memory_limit, memory_needed
from wlra_compress.calibration.scope import Scope
from wlra_compress.calibration.statistics import NEEDS
from wlra_compress.errors import Error
from wlra_compress.layers import saved_bytes
from wlra_compress.pipeline.streaming.outline import PartOutline
from wlra_compress.pipeline.streaming.sweeps import Sweeps
from wlra_compress.text import describe_bytes, parse_bytes

_PASSES, _SUMS, _SOLVES = 14, 1.5, 8
"""Operations for each weight and row, for each entry of a covariance and row, and for each entry
of a product of a matrix with its covariances. Fitted on SmolLM2 and on random Llamas."""


class Forecast:
    """What `sweeps` will take on `device`, if the first batch gives a block the input `entering`.

    `memory` and `disk` are bytes. `statistics` is the further disk that spares gathering them
    twice. `operations` has those of the rest, and then of each block.
    """

    def __init__(self, sweeps: Sweeps, entering: Tensor, device: torch.device) -> None:
        self._device, self._processes = device, sweeps.comm.size
        size, stages = sweeps.size, sweeps.outline.stages
        # The activations of other batches are taken to grow with their inputs.
        volumes = [b.size if b.inputs is None else b.inputs.numel() for b in sweeps.activations]
        largest, total = max(volumes), sum(sweeps.comm.gather(sum(volumes)))
        rows = entering.shape[:-1].numel() / volumes[0]
        limit = memory_limit(sweeps.gather.max_memory, device)

        self.memory, self.statistics, self.operations = 0, 0, list[float]()
        for stage in stages:
            scope = Scope.of(stage.sites, stage.trace, size.whole_model)
            distils = stage is not sweeps.rest and size.quantizes and size.distill_epochs != 0
            work = stage.part.weights, sweeps.dtype, distils, scope, int(rows * largest), limit
            self.memory = max(self.memory, memory_needed(*work))
            self.statistics += scope.nbytes(NEEDS["auto"])
            self.operations.append(_operations(stage, scope, rows * total))

        output = saved_bytes(sweeps.activations.model) / (size.shrink or 1)
        if size.max_bytes is not None:
            output = parse_bytes("max_bytes", size.max_bytes)
        # Each part's inputs and gradients are stored, and the compressed model's latest.
        self.disk = int((2 * len(stages) + 2) * entering.nbytes * total / volumes[0] + output)

    def spare_disk(self, folder: Path) -> int:
        """Return the bytes that stay free with the work `folder`, and refuse a disk too small."""
        needed = self.disk - sum(path.stat().st_size for path in folder.rglob("*.safetensors"))
        if needed > (free := free_disk(folder)):
            raise Error(
                f"The job needs about {describe_bytes(needed)} of disk at {folder.parent}, and "
                f"{describe_bytes(free)} are free. Free some, pass less data, or write elsewhere."
            )
        return free - needed

    def describe(self, keeps_statistics: bool) -> str:
        """Put the forecast in a sentence. A job that `keeps_statistics` needs more disk."""
        disk = self.disk + self.statistics if keeps_statistics else self.disk
        minutes = sum(self.operations) / self._processes / _operations_a_second(self._device) / 60
        span = f"{minutes / 60:.1f} hours" if minutes > 100 else f"{math.ceil(minutes)} min"
        return (
            f"Streaming {len(self.operations) - 1} blocks. That needs about "
            f"{describe_bytes(self.memory)} more memory on {self._device}, {describe_bytes(disk)} "
            f"of disk, and roughly {span}."
        )


def check_memory(needed: int, device: torch.device) -> None:
    """Refuse a job whose largest part has `needed` more bytes than are free on `device`."""
    if needed > (free := free_bytes(device)):
        raise Error(
            f"The largest part of the model needs about {describe_bytes(needed)} on "
            f"{device}, and {describe_bytes(free)} are free. Pass smaller batches or a lower "
            "`max_memory`, or use a machine with more memory.",
            cause="out of memory",
        )


def free_disk(folder: Path) -> int:
    """Return the free bytes of the disk that `folder` is on, or will be on."""
    nearest = next(up for up in (folder, *folder.absolute().parents) if up.exists())
    return shutil.disk_usage(nearest).free


def _operations(stage: PartOutline, scope: Scope, rows: float) -> float:
    solves = 0
    for name, site in stage.sites.items():
        n, d = site.shape
        solves += n * d * (2 * d if name in scope.tables else n + d)
    entries = scope.nbytes(NEEDS["auto"]) / torch.float32.itemsize
    return rows * (_PASSES * stage.part.weights + _SUMS * entries) + _SOLVES * solves


def _operations_a_second(device: torch.device) -> float:
    side = 512 if device.type == "cpu" else 4096
    matrix, times = torch.ones(side, side, device=device), []
    for _ in range(3):
        start = time.perf_counter()
        float((matrix @ matrix)[0, 0])
        times.append(time.perf_counter() - start)
    return 2 * side**3 / min(times)
