"""Finds inputs that did not calibrate a model, and judges the compressed model on them."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, TypeAlias

import torch
from torch import nn

from wlra_compress.calibration import Calibration, Needs
from wlra_compress.calibration.running.batches import NO_BATCHES, Batch, Data
from wlra_compress.calibration.running.splitting import (
    MOST_HELD_OUT,
    Split,
    SplitPart,
    is_divisible,
)
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.options import Size, option
from wlra_compress.pipeline.job import Job
from wlra_compress.pipeline.verdict import Comparison, Judge, Verdict
from wlra_compress.pipeline.verdict.judge import transcriber_for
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
    """The options of the verdict."""

    held_out: Data | Literal[False] | None = option(
        None,
        "Batches for the verdict, best labelled. The default is a part of data. False skips it.",
    )


def read_held_out(
    options: CheckOptions, read: Callable[[Data], Iterable[Batch]], comm: Communicator
) -> HeldOut | None:
    """Return the caller's `held_out` as batches, by `read`, or None if it is left to us."""
    if options.held_out is None or options.held_out is False:
        return None if options.held_out is None else SKIPPED
    batches = list(read(options.held_out))
    if not any(comm.gather(len(batches))):
        raise Error(f"held_out is empty. {NO_BATCHES}")
    return batches


def choose_split(
    batches: Iterable[Batch], by_example: bool, comm: Communicator, one_in: int | None = None
) -> Split | None:
    """Choose which of `batches` to hold out. Return None if no process can spare any.

    Single examples are taken out if `by_example`, and else whole batches. The share is `one_in` so
    many, or by default what a verdict needs.
    """
    sizes = [batch.size for batch in batches]
    split = Split.of(sizes, by_example, one_in) if one_in else Split.for_verdict(sizes, by_example)
    return split if any(comm.gather(split.step > 1)) else None


def set_aside(calibration: Calibration, one_in: int | None = None) -> tuple[Calibration, HeldOut]:
    """Divide `calibration` into one on the remaining examples, and a share as in `choose_split`.

    Dividing the remainder again gives a further share, which has no example of the first.
    """
    if (split := _split_of(calibration, one_in)) is None:
        return calibration, NO_PART
    return calibration.without(split), SplitPart(split, calibration, held_out=True)


def _split_of(calibration: Calibration, one_in: int | None) -> Split | None:
    calibration.keep()
    first = next(iter(calibration), None)
    by_example = first is not None and is_divisible(first, calibration.model)
    return choose_split(calibration, by_example, calibration.comm, one_in)


class Holdout:
    """Decides on which examples the results of `job` are judged, unless those are `given`.

    It keeps the jobs that it derives, so that their statistics serve later sizes too.
    """

    def __init__(self, job: Job, given: HeldOut | None) -> None:
        self._job, self.given = job, given

    def set_aside(self, size: Size) -> list[tuple[Job, HeldOut]]:
        """Return pairs of a job and the examples that are held out from it, for one `size`.

        With one pair, that job makes the result. Several are the folds of a cross-validation, for
        a job that is cheap to repeat, and serve only the verdict.
        """
        job, calibration = self._job, self._job.calibration
        if self.given is not None or calibration is None:
            return [(job, NO_INPUTS if self.given is None else self.given)]
        if job.method.needs == Needs() and not job.distils(size):
            # Nothing is fitted to the data, so any of it serves.
            affordable = round(_FOLDS * CHEAP_MULTIPLY_ADDS / max(1.0, calibration.multiply_adds))
            return [(job, calibration.first(min(MOST_HELD_OUT, max(FEWEST_EXAMPLES, affordable))))]
        return self._folds if self._is_cheap(size) else [self.one_share]

    @cached_property
    def examples(self) -> int:
        """The number of examples in the data of all processes."""
        return self._calibration.count_examples()

    @cached_property
    def one_share(self) -> tuple[Job, HeldOut]:
        """A job on most of the data, and the rest."""
        rest, held_out = set_aside(self._calibration)
        return replace(self._job, data=rest), held_out

    @cached_property
    def _folds(self) -> list[tuple[Job, HeldOut]]:
        job, whole = self._job, self._calibration
        if (split := _split_of(whole, _FOLDS)) is None:
            return [(job, NO_PART)]
        splits = map(split.turned, range(min(_FOLDS, max(job.comm.gather(split.step)))))
        return [(replace(job, data=whole.without(s)), SplitPart(s, whole, True)) for s in splits]

    def _is_cheap(self, size: Size) -> bool:
        """Tell whether the passes and the solves are few enough multiply-adds to run again."""
        job, work = self._job, self.examples * self._calibration.multiply_adds
        if job.distils(size):
            work *= size.distill_epochs or MOST_EPOCHS
            if max(job.comm.gather(sum(1 for _ in self._calibration))) > _FEW_BATCHES:
                return False
        sites = job.select(size.whole_model).estimates.sites.values()
        return work + sum(math.prod(s.shape) * max(s.shape) for s in sites) <= CHEAP_MULTIPLY_ADDS

    @property
    def _calibration(self) -> Calibration:
        assert self._job.calibration is not None
        return self._job.calibration


def new_judge(job: Job, generates: bool = True) -> Judge:
    """Make a judge for the results of `job`. If it `generates`, its verdicts have samples."""
    comparison = Comparison(job.run.criterion().ignored)
    transcriber = transcriber_for(job.model) if generates else None
    return Judge(comparison, job.comm, generates, transcriber=transcriber)


def judge_edit(job: Job, edit: Edit, held_out: HeldOut, judge: Judge | None = None) -> Verdict:
    """Compare the model of `job` with and without `edit`, on the batches that are `held_out`.

    A `judge` that is given also counts what it has seen before.
    """
    if isinstance(held_out, str):
        return Verdict(unmeasured=held_out)
    judge = judge or new_judge(job)
    judge.run(job.model, partial(edited, job.model, edit), held_out)
    return judge.verdict()


def overflow_verdict(job: Job, edit: Edit) -> Verdict | None:
    """Return a verdict of harm if float16 layers of `edit` overflow on any data of `job`.

    The few inputs that overflow are seldom among those that are held out.
    """
    parameters = (p for new in edit.replacements.values() for p in new.parameters())
    narrow = any(parameter.dtype == torch.float16 for parameter in parameters)
    if not (narrow and job.calibration) or any(job.comm.gather(job.calibration.used_up)):
        return None
    verdict = judge_edit(job, edit, job.calibration, new_judge(job, generates=False))
    return verdict if verdict.output_change == math.inf else None


@contextmanager
def edited(model: nn.Module, edit: Edit) -> Iterator[nn.Module]:
    """Give `model` with the new layers of `edit`, and take them out again afterwards."""
    with edit.applied(model, trial=True):
        yield model
