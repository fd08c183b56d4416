"""Figures for each held-out example, which stay on the device until all batches are through."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.running.batches import Batch
from wlra_compress.distributed import Communicator
from wlra_compress.lowrank.precision import double

_CHUNK = 2**20


@dataclass(frozen=True)
class Pair:
    """One output of the compressed and of the dense model, for one batch, with examples first."""

    name: str
    small: Tensor
    dense: Tensor
    counted: Tensor
    """Which entries are neither padding, masked nor infinite in the dense model."""
    batch: Batch
    output: Any
    """All that the dense model returned."""

    @property
    def token_inputs(self) -> Tensor | None:
        """The batch's inputs, if they are token numbers."""
        inputs = self.batch.inputs
        is_text = inputs is not None and inputs.ndim == 2 and not inputs.is_floating_point()
        return inputs if is_text else None

    def movedim(self, source: int, destination: int) -> "Pair":
        """Move the axis `source` of all three tensors to `destination`."""
        tensors = self.small, self.dense, self.counted
        small, dense, counted = (each.movedim(source, destination) for each in tensors)
        return replace(self, small=small, dense=dense, counted=counted)

    def by_example(self, values: Tensor) -> Tensor:
        """Sum `values` for each example. Rows that belong to no one example each count as one."""
        size = self.batch.size if len(values) % self.batch.size == 0 else len(values)
        return values.reshape(size, -1).sum(1, dtype=self.dense.dtype)

    @property
    def rows_at_a_time(self) -> int:
        """As many as fit a CPU's cache, or on a GPU all."""
        return max(1, _CHUNK // self.dense.shape[-1]) if self.dense.is_cpu else self.dense.numel()

    def rows(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield both outputs as logits of shape (rows, classes), a chunk at a time."""
        width, tensors = self.dense.shape[-1], (self.small, self.dense, self.counted)
        chunks = (each.reshape(-1, width).split(self.rows_at_a_time) for each in tensors)
        for small, dense, counted in zip(*chunks, strict=True):
            # The rows of a model that ends in a softmax are probabilities already.
            is_softmax = (dense.amin(1, True) >= 0) & ((dense.sum(1, True) - 1).abs() < 1e-2)
            if not dense.is_cpu or is_softmax.any():
                small, dense = (
                    t.where(~is_softmax, t.clamp(min=1e-30).log()) for t in (small, dense)
                )
            yield small.where(counted, -1e30), dense.where(counted, -1e30)


class Tally:
    """Named columns of figures, with a row for each example, for each output of a model."""

    def __init__(self) -> None:
        self._columns: dict[str, dict[str, list[Tensor]]] = defaultdict(lambda: defaultdict(list))

    def add(self, output: str, **columns: Tensor) -> None:
        """Append one batch's rows to the `columns` of this `output`."""
        for name, column in columns.items():
            self._columns[output][name].append(column)

    def pooled(self, comm: Communicator) -> dict[str, dict[str, Tensor]]:
        """Return each output's columns from all processes of `comm`, in float64 on the CPU."""
        local: dict[str, dict[str, Any]] = {
            output: {name: _joined(parts) for name, parts in columns.items()}
            for output, columns in self._columns.items()
        }
        if comm.size == 1:
            return local
        plain = {o: {name: t.tolist() for name, t in each.items()} for o, each in local.items()}
        everyones = Tally()
        for share in comm.gather(plain):
            for output, columns in share.items():
                tensors = {n: torch.tensor(c, dtype=torch.float64) for n, c in columns.items()}
                everyones.add(output, **tensors)
        return everyones.pooled(Communicator(False))


def _joined(parts: list[Tensor]) -> Tensor:
    """Join rows. Those of counts for each class are padded, as the classes may differ by batch."""
    if parts[0].ndim == 2:
        width = max(part.shape[1] for part in parts)
        parts = [torch.nn.functional.pad(part, (0, width - part.shape[1])) for part in parts]
    return double(torch.cat(parts)).cpu()


def class_counts(classes: Tensor, counted: Tensor, width: int) -> Tensor:
    """Return (1, width): how often each class is among the `classes` that are `counted`."""
    counts = torch.zeros(width, device=classes.device)
    return counts.index_add_(0, classes.where(counted, 0).flatten(), counted.flatten().float())[
        None
    ]
