"""Finds inputs that did not calibrate a model, and measures the change in its output on them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cache, cached_property
from itertools import islice
from typing import Literal, TypeAlias

import torch

from wlra_compress.calibration import Calibration, Needs
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.options import option
from wlra_compress.options.size import Size
from wlra_compress.pipeline.job import Job
from wlra_compress.running.batches import NO_BATCHES, Batch, Data
from wlra_compress.running.change import Change
from wlra_compress.running.modes import seeded, trial_mode
from wlra_compress.running.outputs import predictions
from wlra_compress.running.splitting import Split, is_divisible
from wlra_compress.surgery.copying import Edit
from wlra_compress.training.distillation import MOST_EPOCHS

HeldOut: TypeAlias = Iterable[Batch] | str
"""The inputs of a check, or for the report why there are none: no text if the caller skips it."""

_FIX = "Pass held_out=inputs"
SKIPPED, NO_INPUTS = "", f"no inputs are at hand. {_FIX}"

CHEAP_MULTIPLY_ADDS = 2e10
_FEW_BATCHES, _FIRST_EXAMPLES = 16, 16
_ENOUGH_OUTPUTS = 32
_IGNORE = "Name the layer that the model uses in this way in `ignore=`."


@dataclass(frozen=True)
class CheckOptions:
    held_out: Data | Literal[False] | None = option(
        None, "Inputs on which to measure the change in output, if not a part of data. False skips."
    )


class Holdout:
    def __init__(self, job: Job, options: CheckOptions) -> None:
        self._job, self._comm = job, job.comm
        self.given: HeldOut | None = SKIPPED if options.held_out is False else None
        if options.held_out is not None and options.held_out is not False:
            with seeded(job.run.seed, job.model):
                self.given = list(job.run.reader(options.held_out, job.model))
            if not any(self._comm.gather(len(self.given))):
                raise Error(f"held_out is empty. {NO_BATCHES}")
        self._fold = cache(lambda split: replace(job, data=self._calibration.without(split)))

    def set_aside(self, size: Size) -> tuple[Job, HeldOut]:
        """Return the job to run, which lacks any examples that are held out, and the inputs."""
        job = self._job
        if self.given is not None or job.calibration is None:
            return job, NO_INPUTS if self.given is None else self.given
        if job.method.needs == Needs() and not job.distils(size):
            # Nothing is fitted to the data, so any of it serves.
            return job, job.calibration.first(_FIRST_EXAMPLES)
        split = Split.of(self._sizes, self._divisible)
        if not any(self._comm.gather(split.step > 1)):
            return job, f"no part of the data can be set aside. {_FIX}"
        if self.is_cheap(size) and self._outputs < _ENOUGH_OUTPUTS * split.step:
            split = Split.of(self._sizes, self._divisible, one_in=4)
        return self._fold(split), split.part(self._calibration, held_out=True)

    def is_cheap(self, size: Size) -> bool:
        """Tell whether the passes and the solves are few enough multiply-adds to run twice."""
        examples, rows = sum(self._comm.gather(sum(self._sizes))), self._calibration.trace.positions
        layers = self._calibration.layers.items()
        work = examples * sum(rows.get(n, 0) * layer.multiply_adds() for n, layer in layers)
        if self._job.distils(size):
            work *= size.distill_epochs or MOST_EPOCHS
            if max(self._comm.gather(len(self._sizes))) > _FEW_BATCHES:
                return False
        sites = self._job.select(size.whole_model).estimates.sites.values()
        return work + sum(math.prod(s.shape) * max(s.shape) for s in sites) <= CHEAP_MULTIPLY_ADDS

    @cached_property
    def _calibration(self) -> Calibration:
        assert self._job.calibration is not None
        self._job.calibration.keep()
        return self._job.calibration

    @cached_property
    def _sizes(self) -> Sequence[int]:
        return [batch.size for batch in self._calibration]

    @cached_property
    def _divisible(self) -> bool:
        first = next(iter(self._calibration), None)
        return first is not None and is_divisible(first, self._job.model)

    @cached_property
    def _outputs(self) -> float:
        """Estimate the numbers in the outputs for all the data, from those of the first batch."""
        with trial_mode(model := self._job.model):
            outputs = [b.run_on_copy(model) for b in islice(self._calibration, 1)]
        numbers = sum(t.numel() for each in outputs for t in predictions(each, False).values())
        return sum(self._comm.gather(numbers * len(self._sizes)))


def measure_change(job: Job, edit: Edit, held_out: HeldOut) -> Change | str:
    """Compare the outputs of the model with and without `edit`, over all processes."""
    if isinstance(held_out, str):
        return held_out
    total = _change(job, edit, held_out)
    narrow = any(
        p.dtype == torch.float16 for new in edit.replacements.values() for p in new.parameters()
    )
    # The few inputs that overflow are seldom among those that are held out.
    others = job.calibration if narrow and job.calibration and not job.calibration.used_up else None
    if others is not None and not math.isfinite(_change(job, edit, others).relative):
        total = replace(total, squared_change=math.inf)
    return total if total.entries else "the outputs are no floats of a fixed shape"


def _change(job: Job, edit: Edit, batches: Iterable[Batch]) -> Change:
    model, parts = job.model, list[Change]()
    with trial_mode(model):
        for batch in batches:
            original = batch.run_on_copy(model)
            if not predictions(original, required=False):
                continue
            failing = wrap_errors("The new layers fail in the model", _IGNORE)
            with edit.applied(model, trial=True), trial_mode(model), failing:
                parts.append(Change.between(batch.map(torch.clone).call(model), original, batch))
    sums = astuple(Change.total(parts).read())
    return Change.total(Change(*each) for each in job.comm.gather(sums))
