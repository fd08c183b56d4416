"""The objective, ‖W∘(A - fit)‖_F."""

import math

import torch
from torch import Tensor

from wlra_compress.lowrank.entries import peak
from wlra_compress.lowrank.factors import Factors, tile_of
from wlra_compress.lowrank.precision import double
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.svd.tiled import spans
from wlra_compress.lowrank.weights.low_rank import LowRankWeights, is_rank_one
from wlra_compress.lowrank.weights.structured import is_sparse


def loss_of(problem: Problem, fit: Factors | Tensor) -> float:
    """Return the loss of `fit`, holding at most one dense tile at a time."""
    matrix, weights = problem.checked, problem.weights
    if matrix.is_sparse and isinstance(fit, Factors):
        if is_sparse(weights):
            matrix, weights, _ = problem.observed
            return _norm(matrix.values() - fit.at(*matrix.indices()), weights.values())
        if is_rank_one(weights) and (plain := fit.folded()).weights is None:
            return _loss_from_grams(matrix, weights, plain)
    norms = (
        _norm(tile_of(matrix, span) - tile_of(fit, span), tile_of(weights, span))
        for span in spans(matrix)
    )
    return math.hypot(*norms)


def _norm(residual: Tensor, weights: Tensor) -> float:
    """Return ‖weights∘residual‖, and overwrite `residual`."""
    errors = residual.mul_(weights)
    norm = float(errors.square().sum().sqrt())
    if 1e-12 < norm < 1e12:
        return norm
    # The squares may have left the range of the dtype.
    largest = peak(errors) or 1.0
    return largest * float(torch.linalg.vector_norm(double(errors) / largest))


def _loss_from_grams(matrix: Tensor, weights: LowRankWeights, fit: Factors) -> float:
    """Expand the square, so that only the entries that the sparse A stores are visited."""
    left, right = (
        double(fit.left) * double(weights.rows),
        double(fit.right) * double(weights.columns),
    )
    target = double(weights.multiply(matrix))
    cross = ((target @ right.T) * left).sum()
    own = ((left.T @ left) * (right @ right.T)).sum()
    return float((target.values().square().sum() - 2 * cross + own).clamp(min=0).sqrt())
