"""Runs a dense and a compressed model on held-out batches, for a verdict."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import astuple, replace
from typing import Any, TypeAlias

import torch
from torch import nn

from wlra_compress import extensions
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.distributed import Communicator
from wlra_compress.errors import wrap_errors
from wlra_compress.pipeline.verdict.comparison import Comparison
from wlra_compress.pipeline.verdict.rule import Sample, Verdict
from wlra_compress.pipeline.verdict.words import word_error

Sampler: TypeAlias = Callable[[nn.Module, Batch, Any, int], list[tuple[str, str]]]
"""Given a model, a batch, its output and a count, returns so many pairs of a prompt and a text."""
Transcriber: TypeAlias = Callable[[nn.Module, Batch], list[str]]
"""Given a model that recognizes speech and a batch, returns the transcript of each clip."""

_SAMPLES = 3
_FIX = "Name the layer that the model uses in this way in `ignore=`."


def _generated(model: nn.Module, batch: Batch, _: Any, count: int) -> list[tuple[str, str]]:
    """Let `model` generate from `count` examples of `batch`, if a host knows how it does."""
    return [pair for generate in extensions.GENERATORS for pair in generate(model, batch, count)]


def transcriber_for(model: nn.Module) -> Transcriber | None:
    """Return a transcriber for `model` and its copies, if it is known to recognize speech."""
    return next(filter(None, (find(model) for find in extensions.TRANSCRIBERS)), None)


class Judge:
    """Gathers evidence on any number of compressed models, such as those of a cross-validation.

    The `comparison` takes the outputs of this process, and `comm` joins those of all. If the judge
    `generates`, the verdict shows some texts of both models, which the `sampler` writes. With a
    `transcriber`, both models transcribe every clip, and the word error leads the verdict.
    """

    def __init__(
        self,
        comparison: Comparison,
        comm: Communicator,
        generates: bool = True,
        sampler: Sampler = _generated,
        transcriber: Transcriber | None = None,
    ) -> None:
        self._transcriber = transcriber
        self._comm, self._comparison, self._sampler = comm, comparison, sampler
        self._samples, self._batches_to_sample = list[Sample](), _SAMPLES if generates else 0

    def run(
        self,
        dense: nn.Module,
        small: Callable[[], AbstractContextManager[nn.Module]],
        batches: Iterable[Batch],
        drifted: Callable[[Batch], Batch] = lambda batch: batch,
    ) -> None:
        """Compare two models on `batches`.

        `small()` is a context that gives the compressed model, which may be `dense` with other
        layers. `drifted` gives what that model gets in the place of a batch.
        """
        for batch in batches:
            wanted = _SAMPLES - len(self._samples) if self._batches_to_sample > 0 else 0
            self._batches_to_sample -= 1
            with trial_mode(dense):
                original = batch.run_on_copy(dense)
                texts = self._texts(dense, batch, original, wanted)
            failing = wrap_errors("The new layers fail in the model", _FIX)
            with small() as model, trial_mode(model), failing:
                output = drifted(batch).map(torch.clone).call(model)
                self._comparison.add(output, original, batch)
                both = zip(texts, self._texts(model, batch, output, len(texts)), strict=False)
            self._samples += [Sample(prompt, old, new) for (prompt, old), (_, new) in both]

    def verdict(self) -> Verdict:
        """Judge by all that has run so far, on all processes."""
        shares = self._comm.gather([astuple(sample) for sample in self._samples])
        samples = tuple(Sample(*each) for share in shares for each in share)
        verdict = replace(self._comparison.verdict(self._comm), samples=samples[:_SAMPLES])
        if not (self._transcriber and samples):
            return verdict
        by_labels = (measure for measure in verdict.measures if measure.before is not None)
        return replace(verdict, measures=(word_error(samples), *by_labels), uninformative=())

    def _texts(
        self, model: nn.Module, batch: Batch, output: Any, count: int
    ) -> list[tuple[str, str]]:
        if self._transcriber:
            return [("(speech)", text) for text in self._transcriber(model, batch)]
        return self._sampler(model, batch, output, count) if count else []
