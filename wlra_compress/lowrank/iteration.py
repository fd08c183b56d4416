"""What the iterative solvers share: where they start, and when they stop."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from wlra_compress.lowrank.factors import Factors
from wlra_compress.lowrank.loss import loss_of
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.regression import Regression
from wlra_compress.lowrank.svd.tiled import Tiled
from wlra_compress.lowrank.svd.truncated import truncate
from wlra_compress.lowrank.weights.base import inverse
from wlra_compress.lowrank.weights.fitting import mean_weights
from wlra_compress.progress import track


def starting_point(problem: Problem, start: Factors | None) -> Factors:
    """Return `start` as a plain fit of rank k. Without one, return the SVD of what is observed."""
    if start is None:
        return Factors(
            *truncate(Tiled(problem.observed.matrix), problem.rank, problem.seed).halves()
        )
    start = start.folded()
    if start.weights is None:
        return Factors(start.left, start.right)
    # Dividing by tiny weights gives huge entries, which the next SVD would chase. So keep the
    # fit's row space, as it would be under rank-1 weights, and refit the rest.
    scales = mean_weights(problem.observed.weights).columns
    right = start.right[: problem.rank] * inverse(scales)
    return Factors(Regression(problem.observed, problem.rank).solve(right), right)


def iterate(
    problem: Problem, fits: Iterator[Factors], label: str, tolerance: float, max_steps: int
) -> Factors:
    """Follow `fits`, which yields the start and then each step, and record their losses."""
    fit = next(fits)
    losses = [loss_of(problem, fit)]
    for fit in track(islice(fits, max_steps), label, problem.progress, total=max_steps):
        losses.append(loss_of(problem, fit))
        if tolerance and abs(losses[-2] - losses[-1]) <= tolerance * losses[-2]:
            break
    return replace(fit, losses=tuple(losses))
