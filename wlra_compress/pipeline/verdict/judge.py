"""Runs a dense and a compressed model on held-out batches, for a verdict."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import astuple, replace

import torch
from torch import nn

from wlra_compress import extensions
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.distributed import Communicator
from wlra_compress.errors import wrap_errors
from wlra_compress.pipeline.verdict.comparison import Comparison
from wlra_compress.pipeline.verdict.rule import Sample, Verdict

SAMPLES = 3
_FIX = "Name the layer that the model uses in this way in `ignore=`."


class Judge:
    """Gathers evidence on any number of compressed models, such as those of a cross-validation."""

    def __init__(self, comparison: Comparison, comm: Communicator, generates: bool = True) -> None:
        self._comm, self._comparison = comm, comparison
        self._samples, self._batches_to_sample = list[Sample](), SAMPLES if generates else 0

    def run(
        self,
        dense: nn.Module,
        small: Callable[[], AbstractContextManager[nn.Module]],
        batches: Iterable[Batch],
    ) -> None:
        """Compare both models. `small` lends the compressed one, which may be `dense` edited."""
        for batch in batches:
            wanted = SAMPLES - len(self._samples) if self._batches_to_sample > 0 else 0
            self._batches_to_sample -= 1
            with trial_mode(dense):
                original, texts = batch.run_on_copy(dense), _generated(dense, batch, wanted)
            failing = wrap_errors("The new layers fail in the model", _FIX)
            with small() as model, trial_mode(model), failing:
                self._comparison.add(batch.map(torch.clone).call(model), original, batch)
                both = zip(texts, _generated(model, batch, len(texts)), strict=False)
            self._samples += [Sample(prompt, old, new) for (prompt, old), (_, new) in both]

    def verdict(self) -> Verdict:
        """Judge by all that has run so far, on all processes."""
        shares = self._comm.gather([astuple(sample) for sample in self._samples])
        samples = tuple(Sample(*each) for share in shares for each in share)
        return replace(self._comparison.verdict(self._comm), samples=samples[:SAMPLES])


def _generated(model: nn.Module, batch: Batch, count: int) -> list[tuple[str, str]]:
    generators = extensions.GENERATORS if count else ()
    return [pair for generate in generators for pair in generate(model, batch, count)]
