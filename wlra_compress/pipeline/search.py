"""`max_drop`: finds the smallest size that is still good enough."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import Error
from wlra_compress.options import Size
from wlra_compress.pipeline.allocation.allocator import least_cost
from wlra_compress.pipeline.allocation.budgets import budgets_for
from wlra_compress.pipeline.holdout import SKIPPED, Holdout, judge_edit
from wlra_compress.pipeline.in_memory import Compression, run_in_memory
from wlra_compress.pipeline.job import Job
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.progress import track
from wlra_compress.quantization.bisection import bisect, geometric_halvings
from wlra_compress.training.evaluation import score

T = TypeVar("T")

_RESOLUTION = 1.03


def search(job: Job, size: Size, holdout: Holdout) -> Compression:
    allowed, metric, validation = size.max_drop, size.metric, size.validation
    if allowed is None or validation is None:
        raise Error("`max_drop` and validation go together. Pass held-out data for the search.")
    validation = list(validation) if isinstance(validation, Iterator) else validation

    def quality() -> float:
        with seeded(job.run.seed, job.model):
            local = score(job.model, validation, metric, job.run)
        return sum(job.comm.gather(local)) / job.comm.size

    def attempt(share: float) -> Compression | None:
        wish: dict[str, Any] = {"keep": share}
        if size.in_bytes:
            wish = {"max_bytes": math.ceil(share * budget.total)}
        fixed = replace(size, max_drop=None, minimize="parameters", **wish)
        edit, report = run_in_memory(job, fixed, SKIPPED)
        with edit.applied(job.model, trial=True):
            drop = dense - quality()
        return Compression(edit, replace(report, drop=drop)) if drop <= allowed + 1e-12 else None

    dense, estimates = quality(), job.select(size.whole_model).estimates
    (budget,) = budgets_for(size, estimates.problems, job.model, job.data.trace)
    names = estimates.sites if size.in_bytes else estimates.measured
    least, current = least_cost(estimates, budget, names), budget.current(names)
    share = (least + 0.5) / max(1, current)
    if size.in_bytes:
        share = (budget.others(current) + least) / budget.total
    found = smallest_passing(attempt, min(1.0, share), job.run.progress) or attempt(1.0)
    if found is None:
        raise Error(
            f"The dense model itself fails `max_drop`, with a metric of {dense}. "
            "Pass a metric that is finite and gives the same value each time."
        )
    # A metric of the caller's may take its validation data in a form that is no batches.
    try:
        held_out = job.run.reader(validation, job.model) if holdout.given is None else holdout.given
        verdict = judge_edit(job, found.edit, held_out)
    except Error as error:
        if holdout.given is not None:
            raise
        reason = f"the validation data failed as batches: {error} Pass held_out=inputs"
        verdict = Verdict(unmeasured=reason)
    return Compression(found.edit, replace(found.report, verdict=verdict))


def smallest_passing(
    attempt: Callable[[float], T | None], least: float, progress: bool
) -> T | None:
    """Bisect the shares from `least` to 1, to within 3%, for the smallest where `attempt` succeeds.

    Quality is taken to rise with size. Where it does not, the result still passes, but a
    smaller one may too.
    """
    halvings = track(geometric_halvings(least, 1.0, _RESOLUTION), "Searching", progress)
    low, _, best = bisect(attempt, least, 1.0, halvings, geometric=True)
    if low == least and (found := attempt(least)) is not None:
        return found
    return best
