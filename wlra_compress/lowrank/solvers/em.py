"""Expectation-maximization."""

from collections.abc import Iterator

from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.loss import iterate, starting_point
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.svd.tiled import Tiled
from wlra_compress.lowrank.svd.truncated import truncate


def solve(
    problem: Problem, *, start: FactorPair | None = None, tolerance: float = 0, max_steps: int = 25
) -> FactorPair:
    """Fill in A from the fit, as far as each weight falls short of the largest, and truncate."""
    matrix, weights = problem.dense()
    certainty = weights.square_()

    def fits(fit: FactorPair) -> Iterator[FactorPair]:
        while True:
            yield fit
            filled = (fit.left @ fit.right).lerp_(matrix, certainty)
            fit = FactorPair(*truncate(Tiled(filled), problem.rank, problem.seed).halves())

    return iterate(problem, fits(starting_point(problem, start)), "em", tolerance, max_steps)
