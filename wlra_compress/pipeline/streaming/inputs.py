"""The batches of a streamed job: first those that calibrate, and then those that are held out."""

import hashlib
from collections.abc import Iterator
from typing import Literal

import torch
from torch import nn

from wlra_compress.calibration.running.batches import NO_BATCHES, Batch, Data, StoredBatches
from wlra_compress.calibration.running.reading import BatchReader
from wlra_compress.calibration.running.splitting import Split
from wlra_compress.calibration.running.trees import named_tensors, tensors_in
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error
from wlra_compress.pipeline.holdout import NO_PART


class StreamedBatches:
    def __init__(
        self,
        data: Data,
        held_out: Data | Literal[False] | None,
        model: nn.Module,
        batch_size: int,
        comm: Communicator,
    ) -> None:
        def read(data: Data) -> StoredBatches:
            return StoredBatches(BatchReader(data, model, batch_size, finds_axis=False))

        self._parts, self.why_unchecked = [batches := read(data)], ""
        if not all(comm.gather(len(batches))):
            raise Error(NO_BATCHES if comm.size == 1 else f"In one of the processes: {NO_BATCHES}")
        if held_out is None:
            split = Split.for_verdict(
                [batch.size for batch in batches], all(map(_has_rows, batches))
            )
            self._parts = [StoredBatches(split.part(batches, held)) for held in (False, True)]
            self.why_unchecked = NO_PART
        elif held_out is not False:
            self._parts.append(read(held_out))
            if not any(comm.gather(len(self._parts[1]))):
                raise Error(f"held_out is empty. {NO_BATCHES}")
        self.calibrating = len(self._parts[0])
        self.volumes = [
            batch.size if batch.inputs is None else batch.inputs.numel() for batch in self
        ]

    def __iter__(self) -> Iterator[Batch]:
        return (batch for part in self._parts for batch in part)

    def checksum(self) -> str:
        digest = hashlib.sha256(str(self.calibrating).encode())
        for batch in self:
            for name, tensor in named_tensors((batch.args, batch.kwargs, batch.target)):
                digest.update(f"{name} {tensor.shape} {tensor.dtype}".encode())
                digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
        return digest.hexdigest()


def _has_rows(batch: Batch) -> bool:
    """Tell whether each tensor has one row an example, so that examples can be taken out."""
    return all(t.shape[:1] == (batch.size,) for t in tensors_in((batch.args, batch.kwargs)))
