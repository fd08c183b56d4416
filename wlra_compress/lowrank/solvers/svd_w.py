"""The paper's Algorithm 1."""

from dataclasses import replace

from wlra_compress.errors import Error
from wlra_compress.lowrank.certificate import inner_rank
from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.svd.truncated import TOLERANCE, truncate
from wlra_compress.lowrank.weights.low_rank import fit_weights

_FLOOR = 1e-3


def solve(
    problem: Problem,
    *,
    weight_rank: int | None = None,
    bicriteria: bool = False,
    algorithm: str = "auto",
    tolerance: float = TOLERANCE,
) -> FactorPair:
    """Truncate W∘A to rank k, or r·k if `bicriteria`, then divide by W.

    With `weight_rank`, a positive fit of that rank stands in for W.
    """
    if weight_rank is not None:
        if problem.matrix.is_sparse or weight_rank > min(problem.matrix.shape):
            raise Error(
                f"weight_rank={weight_rank} needs a dense A with at least that many rows and "
                "columns. Leave it out, or pass LowRankWeights as W."
            )
        matrix, dense = problem.dense()
        weights = fit_weights(dense, weight_rank, floor=_FLOOR, seed=problem.seed)
        problem = replace(problem, matrix=matrix, weights=weights)
    rank = inner_rank(problem) if bicriteria else problem.rank
    left, right = truncate(problem.reweighted(), rank, problem.seed, algorithm, tolerance).halves()
    return FactorPair(left, right, problem.weights)
