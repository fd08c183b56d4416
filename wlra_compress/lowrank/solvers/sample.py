"""Row norm sampling, from the paper's appendix."""

import torch

from wlra_compress.lowrank.entries import peak
from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.precision import random_source
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.regression import Regression
from wlra_compress.lowrank.svd.tiled import row_energies


def solve(problem: Problem) -> FactorPair:
    """Draw k distinct rows of A by squared norm, and fit every row within their span."""
    matrix, _ = problem.dense()
    energies = row_energies(matrix / (peak(matrix) or 1.0))
    # The first k winners of a race with exponential times are a draw without replacement.
    source = random_source(problem.seed)
    times = torch.empty(len(matrix), device="cpu").exponential_(generator=source)
    right = matrix[(energies / times.to(energies)).topk(problem.rank).indices]
    return FactorPair(Regression(problem.observed, problem.rank).solve(right), right)
