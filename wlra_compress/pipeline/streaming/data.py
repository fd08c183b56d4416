"""The batches of a streamed job: the caller's, and those that a language model samples itself."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from wlra_compress.calibration.running.batches import NO_BATCHES, Batch, Data, StoredBatches
from wlra_compress.calibration.running.reading import BatchReader, SeededRunOptions
from wlra_compress.calibration.running.splitting import SplitPart
from wlra_compress.calibration.running.trees import tensors_in
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error
from wlra_compress.pipeline import own_text
from wlra_compress.pipeline.holdout import (
    NO_PART,
    CheckOptions,
    HeldOut,
    choose_split,
    read_held_out,
)
from wlra_compress.pipeline.own_text import OwnText
from wlra_compress.pipeline.streaming.workspace import Workspace

_STEP = "sampling"


class Batches(NamedTuple):
    """The fields of an `ActivationStore` that hold batches."""

    calibration: Iterable[Batch]
    held_out: HeldOut
    own_text: list[Batch] | None


class StreamedData:
    """This process's batches for `model`, from its `data` and from what `check` holds out.

    Until the model has sampled its own text, a draft of random tokens stands in for that. So the
    job can refuse its arguments before any long work.
    """

    def __init__(
        self,
        model: nn.Module,
        data: Data | OwnText,
        check: CheckOptions,
        run: SeededRunOptions,
        comm: Communicator,
    ) -> None:
        # The model cannot be run to learn about the data, since its weights are not in memory.
        self._read = partial(BatchReader, model=model, batch_size=run.batch_size, finds_axis=False)
        self._run, self._comm, self._writer = run, comm, own_text.writer_of(model)
        self._held_out = read_held_out(check, self._read, comm)
        self._given: Iterable[Batch] | None = None
        if isinstance(data, OwnText):
            self._text = data
            if self._writer is None:
                own_text.refuse_no_data()
        else:
            self._given, self._held_out = self._split(StoredBatches(self._read(data)))
            inputs = next(iter(self._given)).inputs
            length = own_text.length_of_check(0 if inputs is None else inputs.shape[-1])
            self._text = OwnText(0, length)
        checked = 0 if isinstance(self._held_out, str) else own_text.CHECKED_WINDOWS
        self._calibrating = own_text.share_of(self._text.windows, comm)
        self._count = self._calibrating + own_text.share_of(checked, comm)

    def drafted(self) -> Batches:
        """Return the batches, with random tokens in the place of any samples."""
        if not (self._writer and self._count):
            return self._with(None)
        return self._with(self._writer.draft(self._count, self._text.length, self._run.seed))

    def sampled(self, workspace: Workspace, running: AbstractContextManager[None]) -> Batches:
        """Return the real batches. The model can generate within `running`.

        The samples stay in `workspace`, for a job that goes on after a kill.
        """
        if not ((writer := self._writer) and self._count):
            return self._with(None)

        def work() -> None:
            given, found = (self._count, self._text.length, self._run.seed), {}
            try:
                with running:
                    found["windows"] = writer.sample(*given, self._run.progress)
            except Error:
                # Beside the caller's data they are only a check, which must not cost the job.
                if self._given is None:
                    raise
            workspace.write(_STEP, 0, found)

        workspace.step(_STEP, work)
        return self._with(workspace.read(_STEP, 0).get("windows"))

    def _with(self, windows: Tensor | None) -> Batches:
        parts = () if windows is None else windows.tensor_split([self._calibrating])
        first, last = [list(self._read(self._text.batches(part))) for part in parts] or ([], [])
        if self._held_out is None:
            return Batches(first, last, None)
        return Batches(first if self._given is None else self._given, self._held_out, last)

    def _split(self, batches: StoredBatches) -> tuple[Iterable[Batch], HeldOut]:
        """Return those of the caller's `batches` that calibrate, and those that are held out."""
        comm = self._comm
        if not all(comm.gather(len(batches))):
            raise Error(NO_BATCHES if comm.size == 1 else f"In one of the processes: {NO_BATCHES}")
        if self._held_out is not None:
            return batches, self._held_out
        if (split := choose_split(batches, all(map(_has_rows, batches)), comm)) is None:
            return batches, NO_PART
        return SplitPart(split, batches, held_out=False), SplitPart(split, batches, held_out=True)


def _has_rows(batch: Batch) -> bool:
    """Tell whether each tensor has one row an example, so that examples can be taken out."""
    return all(t.shape[:1] == (batch.size,) for t in tensors_in((batch.args, batch.kwargs)))
