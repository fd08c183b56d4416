"""The default: the paper's algorithm where it is exact, then alternating least squares."""

from dataclasses import replace

from wlra_compress.lowrank.factors import Factors
from wlra_compress.lowrank.loss import loss_of
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.solvers import als, svd_w
from wlra_compress.lowrank.weights.fitting import mean_weights


def solve(
    problem: Problem, *, tolerance: float = als.TOLERANCE, max_steps: int = als.MAX_STEPS
) -> Factors:
    """Solve for a rank-1 stand-in for W, where `svd_w` is optimal and of rank k, then refine."""
    if problem.has_rank_one_weights and problem.matrix.is_sparse:
        fit = svd_w.solve(problem).folded()
        return replace(fit, losses=(loss_of(problem, fit),))
    matrix, weights, _ = problem.observed
    start = svd_w.solve(replace(problem, matrix=matrix, weights=mean_weights(weights)))
    return als.solve(problem, start=start, tolerance=tolerance, max_steps=max_steps)
