"""The default: the paper's algorithm where it is exact, then alternating least squares."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from wlra_compress.lowrank.entries import stored
from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.loss import iterate, loss_of
from wlra_compress.lowrank.precision import double
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.solvers import als, svd_w, varpro
from wlra_compress.lowrank.svd.tiled import row_energies
from wlra_compress.lowrank.weights.low_rank import LowRankWeights, is_rank_one, mean_weights

_CHEAP_SWEEPS = 20
_TINY = 1e-30
_MANY_HOLES = 0.2
_AFFORDABLE = 4e8
"""The most multiply-adds in a step of `varpro`."""
_SLOW = 0.6
"""Sweeps have stalled if each gains this share of what the one before it did."""
_TRIAL_STEPS, _WORTHWHILE = 10, 0.005


def solve(
    problem: Problem,
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
    ridge: float = 0,
) -> FactorPair:
    """Solve for a rank-1 stand-in for W, where `svd_w` is optimal and of rank k, then refine.

    The first sweeps cost O(n·d·k). They do nearly all of the work if W is near rank 1, and the
    exact sweeps of `als` do the rest. Where many holes make those stall, `varpro` takes over.
    """
    by_default = tolerance is None and max_steps is None
    max_steps = 100 if max_steps is None else max_steps
    if ridge:
        given = {} if tolerance is None else {"tolerance": tolerance}
        return als.solve(problem, max_steps=max_steps, ridge=ridge, **given)  # type: ignore[arg-type]
    if is_rank_one(problem.weights):
        fit = svd_w.solve(problem).folded()
        return replace(fit, losses=(loss_of(problem, fit),))
    matrix, weights, _ = problem.observed
    stand_in = mean_weights(weights)
    fit = svd_w.solve(replace(problem, matrix=matrix, weights=stand_in)).folded()
    if tolerance is None:
        tolerance = _default_tolerance(problem) if max_steps else 0
    cheap = 0 if matrix.is_sparse else min(max_steps, _CHEAP_SWEEPS)
    fit = iterate(problem, _cheap_sweeps(problem, fit, stand_in), "auto", tolerance, cheap)
    remaining = max_steps - (len(fit.losses) - 1)
    if not remaining:
        return fit
    refined = als.solve(problem, start=fit, tolerance=tolerance, max_steps=remaining)
    fit = replace(refined, losses=fit.losses + refined.losses[1:])
    return _past_a_stall(problem, fit) if by_default else fit


def _past_a_stall(problem: Problem, fit: FactorPair) -> FactorPair:
    """Restart `varpro`, if it is affordable and a few of its steps gain what sweeps could not."""
    if len(fit.losses) < 3 or varpro.step_work(problem) > _AFFORDABLE:
        return fit
    (third, second, last), weights = fit.losses[-3:], problem.observed.weights
    holes = 1 - int(stored(weights).count_nonzero()) / weights.numel()
    if holes < _MANY_HOLES or not second - last > _SLOW * (third - second) > 0:
        return fit
    trial = varpro.solve(problem, start=fit, max_steps=_TRIAL_STEPS)
    if trial.losses[-1] > (1 - _WORTHWHILE) * last:
        return fit
    # A fit with huge factors may lose its lead when it is rounded to the dtype of A.
    found = [varpro.solve(problem, start=trial), varpro.solve(problem), fit]
    loss, best = min(((loss_of(problem, each), each) for each in found), key=lambda pair: pair[0])
    return fit if best is fit else replace(best, losses=(*fit.losses, loss))


def _default_tolerance(problem: Problem) -> float:
    """Return a tolerance that stops past `em`.

    A step of `em` goes the share mean(W²) / max(W²) of the way. Under even weights it converges,
    and only a tight tolerance matches it. Under uneven ones, further sweeps gain little.
    """
    _, weights, heaviest = problem.observed
    share = (stored(weights) / heaviest).square_().sum() / weights.numel()
    return 1e-6 if share > 0.2 else 1e-3


def _cheap_sweeps(
    problem: Problem, fit: FactorPair, stand_in: LowRankWeights
) -> Iterator[FactorPair]:
    yield fit
    matrix, weights = problem.dense()
    left, right = fit.left, fit.right
    errors = torch.addmm(matrix, left, right, alpha=-1).mul_(weights)
    while True:
        left = left + _descend(errors, weights, right, stand_in.columns)
        right = right + _descend(errors.T, weights.T, left.T, stand_in.rows.T).T
        yield FactorPair(left, right)


def _descend(errors: Tensor, weights: Tensor, right: Tensor, scales: Tensor) -> Tensor:
    """Return a change to the left factor, and update `errors`, which is W∘(A - left @ right).

    Each row takes the direction that is exact if its weights are a multiple of `scales`, and the
    length that is best under its true weights.
    """
    # Unit scales keep the products below within float32, whatever the size of A.
    size = right.abs().max().clamp(min=_TINY)
    right, scratch = right / size, errors * weights
    gradient = scratch @ right.T
    scaled = double(right * scales)
    direction = double(gradient) @ torch.linalg.pinv(scaled @ scaled.T, hermitian=True)
    slopes = (direction * double(gradient)).sum(1, keepdim=True).clamp_(min=_TINY**4).sqrt_()
    direction = (direction / slopes).to(right)
    effect = torch.mm(direction, right, out=scratch).mul_(weights)
    lengths = slopes.to(right) / row_energies(effect).clamp_(min=_TINY)[:, None]
    errors.addcmul_(effect, lengths, value=-1)
    return direction * (lengths / size)
