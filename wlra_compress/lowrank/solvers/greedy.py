"""Greedy pursuit of one direction at a time."""

from collections.abc import Iterator

import torch

from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.loss import iterate
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.regression import Regression
from wlra_compress.lowrank.svd.tiled import Tiled
from wlra_compress.lowrank.svd.truncated import truncate


def solve(problem: Problem) -> FactorPair:
    """Add the top right singular vector of W∘residual, refit all coefficients, and repeat k times.

    The paper takes it from the gradient, W²∘residual, which heeds only the heaviest entries.
    """
    matrix, weights = problem.dense()
    regression = Regression(problem.observed, problem.rank)

    def fits() -> Iterator[FactorPair]:
        left, right = matrix[:, :0], matrix[:0]
        while True:
            yield FactorPair(left, right)
            direction = truncate(Tiled(matrix - left @ right, weights), 1, problem.seed).vh
            right = linalg.qr(torch.cat([right, direction]).T).Q.T.contiguous()
            left = regression.solve(right)

    return iterate(problem, fits(), "greedy", tolerance=0, max_steps=problem.rank)
