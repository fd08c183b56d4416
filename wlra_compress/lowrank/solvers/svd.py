"""The baseline that ignores the weights."""

from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.svd.tiled import Tiled
from wlra_compress.lowrank.svd.truncated import TOLERANCE, truncate


def solve(problem: Problem, *, algorithm: str = "auto", tolerance: float = TOLERANCE) -> FactorPair:
    """Truncate A to rank k."""
    svd = truncate(Tiled(problem.checked), problem.rank, problem.seed, algorithm, tolerance)
    return FactorPair(*svd.halves())
