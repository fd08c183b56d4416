"""Finds inputs that did not calibrate a model, and judges the compressed model on them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, TypeAlias

import torch
from torch import nn

from wlra_compress.calibration import Calibration, Needs
from wlra_compress.calibration.running.batches import NO_BATCHES, Batch, Data
from wlra_compress.calibration.running.modes import seeded
from wlra_compress.calibration.running.splitting import (
    MOST_HELD_OUT,
    Split,
    SplitPart,
    is_divisible,
)
from wlra_compress.errors import Error
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.options import Size, option
from wlra_compress.pipeline.job import Job
from wlra_compress.pipeline.verdict import Comparison, Judge, Verdict
from wlra_compress.pipeline.verdict.rule import FEWEST_EXAMPLES
from wlra_compress.training.distillation import MOST_EPOCHS

HeldOut: TypeAlias = Iterable[Batch] | str
"""The batches to judge on, or a text that says why there are none. It is empty if skipped."""

_FIX = "Pass held_out=inputs"
SKIPPED, NO_INPUTS = "", f"no inputs are at hand. {_FIX}"
NO_PART = f"no part of the data can be set aside. {_FIX}"

CHEAP_MULTIPLY_ADDS = 2e10
_FEW_BATCHES, _FOLDS = 16, 4


@dataclass(frozen=True)
class CheckOptions:
    held_out: Data | Literal[False] | None = option(
        None,
        "Batches for the verdict, best labelled. The default is a part of data. False skips it.",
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
        self._folds: dict[tuple[bool, int], Job] = {}

    def set_aside(self, size: Size) -> list[tuple[Job, HeldOut]]:
        """Return pairs of a job and the examples that are held out from it.

        With one pair, that job makes the result. Several are the folds of a cross-validation, for
        a job that is cheap to repeat, and serve only the verdict.
        """
        job = self._job
        if self.given is not None or job.calibration is None:
            return [(job, NO_INPUTS if self.given is None else self.given)]
        if job.method.needs == Needs() and not job.distils(size):
            # Nothing is fitted to the data, so any of it serves.
            affordable = round(_FOLDS * CHEAP_MULTIPLY_ADDS / max(1.0, self._work_of_an_example))
            return [
                (job, job.calibration.first(min(MOST_HELD_OUT, max(FEWEST_EXAMPLES, affordable))))
            ]
        split = Split.for_verdict(self._sizes, self._divisible)
        if not any(self._comm.gather(split.step > 1)):
            return [(job, NO_PART)]
        if not self._is_cheap(size):
            return [self._fold(split, (False, 0))]
        split = Split.of(self._sizes, self._divisible, one_in=_FOLDS)
        turns = range(min(_FOLDS, max(self._comm.gather(split.step))))
        return [self._fold(split.turned(turn), (True, turn)) for turn in turns]

    def _fold(self, split: Split, key: tuple[bool, int]) -> tuple[Job, HeldOut]:
        """Keep each job's statistics for later sizes, under a `key` that all processes share."""
        if key not in self._folds:
            self._folds[key] = replace(self._job, data=self._calibration.without(split))
        return self._folds[key], SplitPart(split, self._calibration, held_out=True)

    @cached_property
    def examples(self) -> int:
        """The number of examples in the data of all processes."""
        return sum(self._comm.gather(sum(self._sizes)))

    def _is_cheap(self, size: Size) -> bool:
        """Tell whether the passes and the solves are few enough multiply-adds to run again."""
        work = self.examples * self._work_of_an_example
        if self._job.distils(size):
            work *= size.distill_epochs or MOST_EPOCHS
            if max(self._comm.gather(len(self._sizes))) > _FEW_BATCHES:
                return False
        sites = self._job.select(size.whole_model).estimates.sites.values()
        return work + sum(math.prod(s.shape) * max(s.shape) for s in sites) <= CHEAP_MULTIPLY_ADDS

    @property
    def _work_of_an_example(self) -> float:
        calibration = self._job.calibration
        assert calibration is not None
        rows, layers = calibration.trace.positions, calibration.layers.items()
        return sum(rows.get(name, 0) * layer.multiply_adds() for name, layer in layers)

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


def new_judge(job: Job, generates: bool = True) -> Judge:
    return Judge(Comparison(job.run.criterion().ignored), job.comm, generates)


def judge_edit(job: Job, edit: Edit, held_out: HeldOut, judge: Judge | None = None) -> Verdict:
    """Compare the model with and without `edit`. A `judge` also counts what it has seen before."""
    if isinstance(held_out, str):
        return Verdict(unmeasured=held_out)
    judge = judge or new_judge(job)
    judge.run(job.model, partial(_edited, job.model, edit), held_out)
    return judge.verdict()


def overflow_verdict(job: Job, edit: Edit) -> Verdict | None:
    """Return a verdict of harm if new layers in float16 overflow on any calibration input.

    The few inputs that overflow are seldom among those that are held out.
    """
    parameters = (p for new in edit.replacements.values() for p in new.parameters())
    narrow = any(parameter.dtype == torch.float16 for parameter in parameters)
    if not (narrow and job.calibration) or any(job.comm.gather(job.calibration.used_up)):
        return None
    verdict = judge_edit(job, edit, job.calibration, new_judge(job, generates=False))
    return verdict if verdict.output_change == math.inf else None


@contextmanager
def _edited(model: nn.Module, edit: Edit) -> Iterator[nn.Module]:
    with edit.applied(model, trial=True):
        yield model
