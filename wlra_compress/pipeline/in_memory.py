"""The source and the sink for a model that is in memory, and goes to the sink in one piece.

The result is an `Edit`. The model itself changes only in trials, which are always undone.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import Error
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.layers.surgery.norms import halvable
from wlra_compress.options import Size
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.holdout import (
    SKIPPED,
    HeldOut,
    Holdout,
    judge_edit,
    new_judge,
    overflow_verdict,
)
from wlra_compress.pipeline.input_bits import adjustable, describe_inputs, lower_inputs
from wlra_compress.pipeline.job import Job
from wlra_compress.pipeline.report import Report, build_report
from wlra_compress.pipeline.solving.blocks import Solution, solve_blocks
from wlra_compress.pipeline.solving.rate_control import RateControl
from wlra_compress.pipeline.steps import Sink, Sites, SolvedBlocks, Source, run_steps
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.training.distillation import distil

_TOO_LITTLE = "the model cannot be compressed with less of the data. Pass held_out=inputs"
_RESTARTED = (
    "The refit ran the model from its start for each layer, which is slow for a deep one, since "
    "its forward pass cannot be paused and resumed."
)


class NewLayers(NamedTuple):
    solution: Solution
    edit: Edit


class Compression(NamedTuple):
    edit: Edit
    report: Report


@dataclass
class ModelSource(Source[NewLayers]):
    job: Job
    size: Size
    held_out: HeldOut

    def sites(self) -> Sites:
        job, size = self.job, self.size
        inventory, reasons, estimates = job.select(size.whole_model)
        if job.calibration and size.quantizes:
            job.calibration.keeps_batches = True
        ranks = inventory.ranks(size.rank, estimates.sites)
        return Sites(estimates, job.budgets(size), ranks, reasons)

    def solve(self, plan: Plan, reserve: int, store: Callable[[NewLayers], Any]) -> SolvedBlocks:
        job, size = self.job, self.size
        (inventory, _, estimates), trace = job.select(size.whole_model), job.trace_for(size)
        control = RateControl(plan.rates, plan.coded_bytes)
        solution = solve_blocks(estimates.problems, plan.forms, control)
        layers = [(inventory.users[name], new.layer) for name, new in solution.items()]

        distilled = ""
        if job.calibration and job.distils(size):
            replacements = {site.module: layer for site, layer in layers}
            distilled = distil(job.calibration, replacements, size.distill_epochs).text

        halves = [*halvable(job.model).values()] if plan.halves_norms else []
        edit = Edit.of(layers, trace.norms, halves)
        if job.calibration and not job.solve.exact_inputs:
            lower_inputs(job.calibration, edit)
        stored = [store(NewLayers(solution, edit))]
        return SolvedBlocks(stored, distilled, partial(self._judge, edit))

    def _judge(self, edit: Edit) -> Verdict:
        overflow = None if isinstance(self.held_out, str) else overflow_verdict(self.job, edit)
        return overflow or judge_edit(self.job, edit, self.held_out)


@dataclass
class ModelSink(Sink[NewLayers, Compression]):
    job: Job
    size: Size

    def store(self, plan: Plan, block: NewLayers) -> Compression:
        job, size = self.job, self.size
        known = job.select(size.whole_model).inventory, job.trace_for(size), plan, *block
        with job.dtypes.as_saved(job.model), ExitStack() as new_layers:
            with block.edit.applied(job.model, trial=True):
                new_layers.enter_context(job.dtypes.as_saved(job.model))
            return Compression(block.edit, build_report(job.gather.method, job.model, *known))

    def excess(self, sites: Sites, stored: list[Compression]) -> int:
        return sites.excess(stored[0].report.bytes_after)

    def finish(self, plan: Plan, solved: SolvedBlocks, verdict: Verdict) -> Compression:
        ((edit, report),), calibration = solved.stored, self.job.calibration
        notes = [_RESTARTED] if calibration and not calibration.resumable else []
        notes += describe_inputs(m.input_bits for m in adjustable(edit.replacements.values()))
        report = replace(report, distilled=solved.distilled, notes=tuple(notes), verdict=verdict)
        return Compression(edit, report)


def run_in_memory(job: Job, size: Size, held_out: HeldOut) -> Compression:
    """Compress to `size`, and judge the result on `held_out`."""
    return run_steps(ModelSource(job, size, held_out), ModelSink(job, size))


def run_with_holdout(job: Job, size: Size, holdout: Holdout) -> Compression:
    """Compress, and judge on examples that have not calibrated the model that they judge.

    A cheap job returns a model that is made from all the data. Its verdict is that of other models,
    which are made from as many folds as it takes to tell.
    """
    (first, held_out), *others = folds = holdout.set_aside(size)
    if not others:
        return run_in_memory(first, size, held_out)
    edit, report = run_in_memory(job, size, SKIPPED)
    if overflow := overflow_verdict(job, edit):
        return Compression(edit, replace(report, verdict=overflow))
    judge, verdict = new_judge(job), Verdict(unmeasured=_TOO_LITTLE)
    for fold, held_out in folds:
        with seeded(job.run.seed, job.model), warnings.catch_warnings(action="ignore"):
            try:
                fold_edit = run_in_memory(fold, size, SKIPPED).edit
            except Error:
                if job.comm.size > 1:
                    raise
                break
        verdict = judge_edit(fold, fold_edit, held_out, judge)
        decisive = verdict.decisive
        if not decisive or decisive.harmed is not None or decisive.fewest > holdout.examples:
            break
    return Compression(edit, replace(report, verdict=verdict))
