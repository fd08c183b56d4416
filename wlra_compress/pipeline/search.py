"""Finds a size where the caller gave none: by `max_drop`, or else well short of harm.

Each try is a whole solve, so the tries are aimed. The allocator estimates the error of its best
plan at every size, and a model's real loss is close to a power of that error. A few tries without
distillation fit this power, and one more, which is distilled, uses it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import Error
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.options import Size
from wlra_compress.pipeline.allocation.allocator import error_curve, least_cost
from wlra_compress.pipeline.holdout import SKIPPED, HeldOut, Holdout, judge_edit, overflow_verdict
from wlra_compress.pipeline.in_memory import Compression, run_in_memory
from wlra_compress.pipeline.job import Job
from wlra_compress.pipeline.verdict import Comparison, Judge, Verdict
from wlra_compress.pipeline.verdict.judge import transcriber_for
from wlra_compress.training.evaluation import score

_FIRST_ERROR = 0.03
"""The estimated error of the first try. In `auto`, that is a KL divergence of about 0.01 nats."""
_FIRST_SHARES = 1 / 100, 1 / 6
"""The range of the first try's share of the dense size, since other methods have other units."""
_POWERS, _USUAL_POWER = (0.5, 1.5), 0.75
"""Changed answers grow as the root of the error, and a divergence as the error itself."""
_STEPS = 1 / 64, 8
"""The range of the factor between one try's error and the next one's."""
_RESOLUTION = 1.03
_MOST_TRIES = 7
_DISTILLED_ERROR = 1.4
"""`max_drop` distils a model that has this many times the error of the smallest one that passes."""
_AIM, _TOLERATED = 1 / 4, 1 / 2
"""With no size, the shares of the loss that counts as harm to aim at, and to accept."""
_NEAR, _MOST_OPEN_TRIES = 1.25, 3
"""With no size, the search ends within this factor of its aim, or after this many tries."""


class Attempt(NamedTuple):
    cost: int
    """What the sites may take, in bytes or parameters."""
    error: float
    """The allocator's estimate."""
    loss: float


@dataclass
class _Search:
    """Tries sizes, and keeps the smallest model whose loss, by `measure`, is `allowed`."""

    job: Job
    size: Size
    measure: Callable[[Edit], float]
    allowed: float

    def __post_init__(self) -> None:
        size, estimates = self.size, self.job.select(self.size.whole_model).estimates
        if self.job.calibration:
            self.job.calibration.keeps_batches = True
        (self._budget,) = self.job.budgets(size)
        names = list(estimates.sites if size.in_bytes else estimates.measured)
        self.least, self.whole = (
            least_cost(estimates, self._budget, names),
            self._budget.current(names),
        )
        costs, errors = np.array(error_curve(estimates, self._budget, names), dtype=float).T
        self._costs, self._log_errors = costs, np.log(errors + 1e-12 * errors[0] + 1e-300)
        self.attempts: list[Attempt] = []
        self.best: tuple[Attempt, Compression] | None = None

    def cost_at(self, error: float) -> int:
        cost = np.interp(-math.log(error), -self._log_errors, self._costs)
        return max(self.least, math.ceil(cost))

    def next_cost(self, aim: float) -> int:
        """Return the size that the attempts so far expect to lose `aim`."""
        if not self.attempts:
            low, high = (math.ceil(share * self.whole) for share in _FIRST_SHARES)
            return max(self.least, min(high, max(low, self.cost_at(_FIRST_ERROR))))
        return self.cost_at(next_error(self.attempts, aim))

    def attempt(self, cost: int, distil: bool = False) -> Compression | None:
        """Compress to `cost`. Return None if a codec's real bytes put that out of reach."""
        wish: dict[str, Any] = {"keep": min(1, (cost + 0.5) / max(1, self.whole))}
        if self.size.in_bytes:
            most = self._budget.others(self.whole) + cost
            wish = {"max_bytes": most if cost < self.whole else self._budget.total}
        epochs = self.size.distill_epochs if distil else 0
        size = replace(self.size, max_drop=None, distill_epochs=epochs, **wish)
        try:
            found = run_in_memory(self.job, size, SKIPPED)
        except Error as error:
            if error.cause != "out of reach" or cost >= self.whole:
                raise
            found = None
        loss = self.measure(found.edit) if found else math.inf
        estimate = math.exp(np.interp(cost, self._costs, self._log_errors))
        self.attempts.append(Attempt(cost, estimate, math.inf if math.isnan(loss) else loss))
        if found and loss <= self.allowed and (not self.best or cost <= self.best[0].cost):
            self.best = self.attempts[-1], found
        return found


def next_error(attempts: Sequence[Attempt], aim: float) -> float:
    """Return the estimated error at which the loss should be `aim`, from the last `attempts`."""
    last, power = attempts[-1], _USUAL_POWER
    pair = [each for each in attempts[-2:] if 0 < each.loss < math.inf]
    if len(pair) == 2 and abs(run := math.log(pair[0].error / pair[1].error)) > 0.1:
        power = float(np.clip(math.log(pair[0].loss / pair[1].loss) / run, *_POWERS))
    step = (aim / last.loss) ** (1 / power) if last.loss > 0 else math.inf
    guess = last.error * float(np.clip(step, *_STEPS))

    # A measured loss is noisy, so stay well inside of what is known to lie on both sides.
    low = max((each.error for each in attempts if each.loss <= aim), default=0)
    high = min((each.error for each in attempts if each.error > low), default=math.inf)
    if low == 0 or high == math.inf:
        return guess
    share = math.log(guess / low) / math.log(high / low) if 0 < step < math.inf else 0.5
    return low * (high / low) ** float(np.clip(share, 0.2, 0.8))


def search(job: Job, size: Size, holdout: Holdout) -> Compression:
    """Compress to the size that `max_drop` allows, or with no size to one that does no harm."""
    if size.max_drop is None and size.validation is None:
        return _short_of_harm(job, size, holdout)
    if size.max_drop is None or size.validation is None:
        raise Error("`max_drop` and validation go together. Pass held-out data for the search.")
    validation = list(size.validation) if isinstance(size.validation, Iterator) else size.validation
    edit, report = _within_drop(job, size, size.max_drop, validation)
    # A metric of the caller's may take its validation data in a form that is no batches.
    try:
        held_out = job.run.reader(validation, job.model) if holdout.given is None else holdout.given
        verdict = judge_edit(job, edit, held_out)
    except Error as error:
        if holdout.given is not None:
            raise
        reason = f"the validation data failed as batches: {error} Pass held_out=inputs"
        verdict = Verdict(unmeasured=reason)
    return Compression(edit, replace(report, verdict=verdict))


def _within_drop(job: Job, size: Size, allowed: float, validation: Any) -> Compression:
    def quality() -> float:
        with seeded(job.run.seed, job.model):
            local = score(job.model, validation, size.metric, job.run)
        return sum(job.comm.gather(local)) / job.comm.size

    def drop(edit: Edit) -> float:
        with edit.applied(job.model, trial=True):
            return dense - quality()

    dense = quality()
    sizes = _Search(job, size, drop, allowed + 1e-12)
    for _ in range(_MOST_TRIES):
        # Until a size passes, aim lower, so as not to miss narrowly again and again.
        cost = sizes.next_cost(sizes.allowed if sizes.best else 0.8 * allowed)
        is_tried = any(cost == each.cost for each in sizes.attempts)
        if is_tried or (sizes.best and _RESOLUTION * cost > sizes.best[0].cost):
            break
        sizes.attempt(cost)
    if sizes.best is None:
        sizes.attempt(sizes.whole)
    elif job.distils(size):
        sizes.attempt(sizes.cost_at(_DISTILLED_ERROR * sizes.best[0].error), distil=True)
    if sizes.best is None:
        raise Error(
            f"The dense model itself fails `max_drop`, with a metric of {dense}. "
            "Pass a metric that is finite and gives the same value each time."
        )
    attempt, (edit, report) = sizes.best
    return Compression(edit, replace(report, drop=attempt.loss, solves=len(sizes.attempts)))


def _short_of_harm(job: Job, size: Size, holdout: Holdout) -> Compression:
    held_out = holdout.given
    if held_out is None and job.calibration:
        job, held_out = holdout.one_share
    if held_out is None or isinstance(held_out, str):
        raise Error(
            "With no size, one is chosen on held-out inputs, and there are none. Pass more data "
            "or held_out=inputs, or a size such as `shrink=8`."
        )
    sizes = _Search(job, size, partial(_share_of_harm, job, held_out), _TOLERATED)
    distils, is_near = job.distils(size), False
    for number in range(1, _MOST_OPEN_TRIES + 1):
        is_last = is_near or number == _MOST_OPEN_TRIES
        found = sizes.attempt(sizes.next_cost(_AIM), distil=is_last)
        attempt = sizes.attempts[-1]
        is_near = _AIM / _NEAR <= attempt.loss <= _AIM * _NEAR
        if is_last or (is_near and not distils):
            break
    if attempt.loss > _TOLERATED and sizes.best:
        attempt, found = sizes.best
    if found is None:
        raise Error("No size was found for this model. Pass one, such as `shrink=4`.")
    verdict = overflow_verdict(job, found.edit) or judge_edit(job, found.edit, held_out)
    solves = len(sizes.attempts)
    report = replace(found.report, verdict=verdict, share_of_harm=attempt.loss, solves=solves)
    return Compression(found.edit, report)


def _share_of_harm(job: Job, held_out: HeldOut, edit: Edit) -> float:
    """Return the worst loss on `held_out`, over the one that counts as harm.

    Labels cannot tell so small a loss from noise. So the measures without labels decide, unless
    the labels show a larger loss beyond their margin.
    """

    def verdict(labelled: bool) -> Verdict:
        comparison = Comparison(job.run.criterion().ignored, labelled)
        judge = Judge(comparison, job.comm, generates=False, transcriber=transcriber_for(job.model))
        return judge_edit(job, edit, held_out, judge)

    measures = (first := verdict(labelled=True)).measures
    if not measures:
        raise Error(f"No size can be chosen, as {first.unmeasured}. Pass one, such as `shrink=8`.")
    shown = [(m.loss - m.margin) / m.limit for m in measures if m.before is not None]
    unlabelled = verdict(labelled=False).measures if shown else measures
    return max(*(m.loss / m.limit for m in unlabelled), *shown, 0)
