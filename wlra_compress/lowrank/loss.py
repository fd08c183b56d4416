"""The objective, ‖W∘(A - fit)‖_F, and the descent on it that iterative solvers share."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from wlra_compress.lowrank.entries import peak
from wlra_compress.lowrank.factors import FactorPair, tile_of
from wlra_compress.lowrank.precision import double
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.regression import Regression
from wlra_compress.lowrank.svd.tiled import Tiled, spans
from wlra_compress.lowrank.svd.truncated import truncate
from wlra_compress.lowrank.weights.base import inverse
from wlra_compress.lowrank.weights.low_rank import LowRankWeights, is_rank_one, mean_weights
from wlra_compress.lowrank.weights.structured import is_sparse
from wlra_compress.progress import track


def loss_of(problem: Problem, fit: FactorPair | Tensor) -> float:
    """Return the loss of `fit`, holding at most one dense tile at a time."""
    matrix, weights = problem.checked, problem.weights
    if matrix.is_sparse and isinstance(fit, FactorPair):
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


def _loss_from_grams(matrix: Tensor, weights: LowRankWeights, fit: FactorPair) -> float:
    """Expand the square, so that only the entries that the sparse A stores are visited."""
    left = double(fit.left) * double(weights.rows)
    right = double(fit.right) * double(weights.columns)
    target = double(weights.multiply(matrix))
    cross = ((target @ right.T) * left).sum()
    energy = ((left.T @ left) * (right @ right.T)).sum()
    return float((target.values().square().sum() - 2 * cross + energy).clamp(min=0).sqrt())


def starting_point(problem: Problem, start: FactorPair | None) -> FactorPair:
    """Return `start` as a plain fit of rank k. Without one, return the SVD of what is observed."""
    if start is None:
        svd = truncate(Tiled(problem.observed.matrix), problem.rank, problem.seed)
        return FactorPair(*svd.halves())
    start = start.folded()
    if start.weights is None:
        return FactorPair(start.left, start.right)
    # Dividing by tiny weights gives huge entries, which the next SVD would chase. So keep the
    # fit's row space, as it would be under rank-1 weights, and refit the rest.
    scales = mean_weights(problem.observed.weights).columns
    right = start.right[: problem.rank] * inverse(scales)
    return FactorPair(Regression(problem.observed, problem.rank).solve(right), right)


def iterate(
    problem: Problem, fits: Iterator[FactorPair], label: str, tolerance: float, max_steps: int
) -> FactorPair:
    """Follow `fits`, which yields the start and then each step, and record their losses."""
    fit = next(fits)
    losses = [loss_of(problem, fit)]
    for fit in track(islice(fits, max_steps), label, problem.progress, total=max_steps):
        losses.append(loss_of(problem, fit))
        if tolerance and abs(losses[-2] - losses[-1]) <= tolerance * losses[-2]:
            break
    return replace(fit, losses=tuple(losses))
