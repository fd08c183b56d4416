"""One compression from top to bottom: measure, allocate, solve, distil, report, judge.

A site is one weight matrix of the model, and a form what it is stored as, such as two quantized
factors. The result is an `Edit`, and the model changes only in trials, which are always undone.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import Error
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.layers.surgery.norms import halvable
from wlra_compress.options import Size
from wlra_compress.pipeline.allocation.allocator import allocate
from wlra_compress.pipeline.allocation.budgets import budgets_for
from wlra_compress.pipeline.holdout import SKIPPED, HeldOut, Holdout, judge_edit, new_judge
from wlra_compress.pipeline.job import Job
from wlra_compress.pipeline.report import Report, build_report
from wlra_compress.pipeline.solving.blocks import solve_blocks
from wlra_compress.pipeline.solving.rate_control import RateControl
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.training.distillation import distil

_TOO_LITTLE = "the model cannot be compressed with less of the data. Pass held_out=inputs"
_RESTARTED = (
    "The refit ran the model from its start for each layer, which is slow for a deep one, since "
    "its forward pass cannot be paused and resumed."
)


class Compression(NamedTuple):
    edit: Edit
    report: Report


def run_steps(job: Job, size: Size, held_out: HeldOut, reserve: int = 0) -> Compression:
    """Compress to `size`, and check on `held_out`. `reserve` bytes cover codecs' underestimates."""
    model, calibration = job.model, job.calibration

    # 1. Measure: calibrate. That pass runs at the first use of `estimates`, and serves later sizes.
    (inventory, reasons, estimates), trace = job.select(size.whole_model), job.trace_for(size)
    problems = estimates.problems
    if calibration and size.quantizes:
        calibration.keeps_batches = True

    # 2. Allocate: give each site a form and codecs.
    budgets = budgets_for(size, problems, model, trace)
    plan = allocate(estimates, budgets, inventory.ranks(size.rank, problems.sites), reserve)

    # 3. Solve, a block of layers at a time.
    solved = solve_blocks(problems, plan.forms, RateControl(plan.rates, plan.coded_bytes))
    layers = [(inventory.users[name], new.layer) for name, new in solved.items()]

    # 4. Distil: train the quantized layers to give the dense model's outputs.
    distilled = ""
    if calibration and job.distils(size):
        users = inventory.users.items()
        work = sum(trace.positions.get(name, 1) * user.multiply_adds() for name, user in users)
        replacements = {site.module: layer for site, layer in layers}
        distilled = distil(calibration, replacements, size.distill_epochs, round(work)).text
    edit = Edit.of(layers, trace.norms, [*halvable(model).values()] if size.entropy else [])

    # 5. Count the bytes for the report, and start again if the codecs underestimated them.
    plan = replace(plan, reasons=reasons | plan.reasons)
    report = build_report(job.gather.method, model, inventory, trace, plan, solved, edit)
    if size.in_bytes and (excess := report.bytes_after - budgets[0].target(0)) > 0:
        return run_steps(job, size, held_out, 2 * reserve + excess)
    notes = (_RESTARTED,) if calibration and not calibration.resumable else ()

    # 6. Judge the new model on the held-out inputs.
    verdict = judge_edit(job, edit, held_out)
    return Compression(edit, replace(report, distilled=distilled, notes=notes, verdict=verdict))


def run_with_holdout(job: Job, size: Size, holdout: Holdout) -> Compression:
    """Run the steps so that the inputs of the verdict have not calibrated what they judge."""
    (first, held_out), *others = folds = holdout.set_aside(size)
    if not others:
        return run_steps(first, size, held_out)
    # A small model is made from all the data, and judged on as many folds as it takes to tell.
    edit, report = run_steps(job, size, SKIPPED)
    judge, verdict = new_judge(job), Verdict(unmeasured=_TOO_LITTLE)
    for fold, held_out in folds:
        with seeded(job.run.seed, job.model), warnings.catch_warnings(action="ignore"):
            try:
                fold_edit = run_steps(fold, size, SKIPPED).edit
            except Error:
                if job.comm.size > 1:
                    raise
                break
        verdict = judge_edit(fold, fold_edit, held_out, judge)
        decisive = verdict.decisive
        if not decisive or decisive.harmed is not None or decisive.fewest > holdout.examples:
            break
    return Compression(edit, replace(report, verdict=verdict))
