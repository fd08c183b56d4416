"""Damped variable projection, with restarts.

For a fixed left factor U, each column of the right one is a small least-squares solve, so the loss
depends on U alone. Gauss-Newton steps on U then get through the flat valleys in which alternating
steps stall. This is method RW2 of Hong and Fitzgibbon, "Secrets of Matrix Factorization".
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.entries import peak
from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.loss import starting_point
from wlra_compress.lowrank.precision import double, random_source
from wlra_compress.lowrank.problem import Problem
from wlra_compress.progress import track

_MOST_ENTRIES, _MOST_WORK = 2**24, 3e10
_STARTS_WITH_HOLES, _STARTS_WITHOUT, _FEWEST_STARTS = 24, 4, 3
_WORK_FOR_STARTS = 1.5e9
"""Fewer starts are made where their number times `step_work` would pass this."""
_SAME_LOSS, _EXACT = 1e-5, 1e-7
_JITTER = 1e-14
_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-13, 1e6
_NUMBERS_AT_ONCE = 2**19


def step_work(problem: Problem) -> float:
    """Count the multiply-adds of one step: forming its equations, and factoring them."""
    (short, long), rank = sorted(problem.matrix.shape), problem.rank
    if short * long > _MOST_ENTRIES:
        return math.inf
    return short**2 * long * rank * (rank + 3) / 2 + (short * rank) ** 3 / 6


def solve(
    problem: Problem,
    *,
    start: FactorPair | None = None,
    starts: int | None = None,
    tolerance: float = 1e-8,
    max_steps: int = 300,
) -> FactorPair:
    """Return the best of several descents. A `start` is the only one, unless `starts` adds more.

    By default, starts go on past their planned number until the best loss has been seen twice.
    """
    if (work := step_work(problem)) > _MOST_WORK:
        n, d = problem.matrix.shape
        raise Error(
            f"A {n:,} x {d:,} matrix at rank {problem.rank} is too large for `method='varpro'`, "
            f"which takes {_MOST_ENTRIES:,} entries and {_MOST_WORK:.0e} multiply-adds a step "
            "at most. Use `method='als'`, or complete to predict missing entries."
        )
    projection, source = _Projection(problem), random_source(problem.seed)
    fits = []
    if start is not None:
        fits.append(projection.descend(projection.basis_of(start), tolerance, max_steps))
        starts = starts or 0
    enough = _STARTS_WITHOUT if projection.weights.all() else _STARTS_WITH_HOLES
    planned = min(enough, max(_FEWEST_STARTS, int(_WORK_FOR_STARTS / work)))
    most = 3 * planned if starts is None else starts
    for count in track(range(most), "varpro", problem.progress):
        shape = projection.matrix.shape[1], problem.rank
        basis = torch.randn(shape, generator=source, device="cpu", dtype=torch.float64)
        fits.append(projection.descend(basis.to(projection.matrix), tolerance, max_steps))
        best, second, *_ = *sorted(fit.losses[-1] for fit in fits), math.inf
        settled = starts is None and count + 1 >= planned and second <= best * (1 + _SAME_LOSS)
        if settled or best <= _EXACT * projection.norm:
            break
    fit = min(fits, key=lambda fit: fit.losses[-1])
    left, right = (part.to(problem.matrix).contiguous() for part in (fit.left, fit.right))
    return replace(fit, left=left, right=right)


class _Point(NamedTuple):
    """A (short, rank) `basis`, and for each line of the long side its least-squares solve."""

    basis: Tensor
    roots: Tensor
    coefficients: Tensor
    errors: Tensor
    loss: float


class _Projection:
    """The problem as (long, short) matrices in float64, in units in which all is near 1."""

    def __init__(self, problem: Problem) -> None:
        self._problem, (matrix, weights, heaviest) = problem, problem.observed
        self._flipped = matrix.shape[0] < matrix.shape[1]
        matrix, weights = (double(t.to_dense()) for t in (matrix, weights))
        matrix, weights = (t.T.contiguous() if self._flipped else t for t in (matrix, weights))
        # Moving each column's usual weight into A lets one damping suit columns of any unit.
        weights = weights / heaviest
        usual = weights.square().sum(0).div(weights.count_nonzero(0).clamp(min=1)).sqrt()
        usual = usual.where(usual > 0, 1)
        size = peak(matrix * usual) or 1.0
        self._units, self._loss_unit = usual / size, heaviest * size
        self.matrix, self.weights = matrix * self._units, weights / usual
        self._squares = self.weights.square()
        self._targets = self._squares * self.matrix
        self.norm = float((self.weights * self.matrix).norm()) * self._loss_unit

    def basis_of(self, start: FactorPair) -> Tensor:
        start = starting_point(self._problem, start)
        return double(start.left if self._flipped else start.right.T) * self._units[:, None]

    def descend(self, basis: Tensor, tolerance: float, max_steps: int) -> FactorPair:
        """Take Levenberg-Marquardt steps from `basis`."""
        point, damping = self._at(basis), _DAMPING
        losses = [point.loss]
        while len(losses) <= max_steps and point.loss > 1e-6 * _EXACT * self.norm:
            curvature, slope = self._equations(point)
            level, trial = float(curvature.diagonal().mean()), point
            while not trial.loss < point.loss and damping <= _MOST_DAMPING:
                damped = curvature.clone()
                damped.diagonal().add_(damping * level)
                root, failed = linalg.cholesky_ex(damped)
                if not failed:
                    step = linalg.cholesky_solve(slope.reshape(-1, 1), root).view_as(slope)
                    trial = self._at(point.basis + step.T)
                improved = trial.loss < point.loss
                damping = max(damping / 10, _LEAST_DAMPING) if improved else 10 * damping
            if not trial.loss < point.loss:
                break
            losses.append((point := trial).loss)
            if losses[-2] - losses[-1] <= tolerance * losses[-2]:
                break
        long, short = point.coefficients, point.basis / self._units[:, None]
        left, right = (short, long) if self._flipped else (long, short)
        return FactorPair(left, right.T, losses=tuple(losses))

    def _at(self, basis: Tensor) -> _Point:
        basis = linalg.qr(basis).Q
        rank = basis.shape[1]
        outer = (basis[:, :, None] * basis[:, None]).flatten(1)
        grams = (self._squares @ outer).view(-1, rank, rank)
        diagonals = grams.diagonal(dim1=1, dim2=2)
        diagonals += (_JITTER * diagonals.sum(1, keepdim=True)).clamp_(min=1e-150)
        roots = linalg.cholesky_ex(grams).L
        coefficients = linalg.cholesky_solve((self._targets @ basis)[..., None], roots)[..., 0]
        errors = self.matrix.addmm(coefficients, basis.T, alpha=-1).mul_(self.weights)
        return _Point(basis, roots, coefficients, errors, float(errors.norm()) * self._loss_unit)

    def _equations(self, point: _Point) -> tuple[Tensor, Tensor]:
        """Return JᵀJ and -Jᵀ·errors, with Kaufman's Jacobian J, for a (rank, short) step.

        A line with coefficients v, weights D and projector P adds vvᵀ ⊗ D·(I - P)·D.
        """
        (short, rank), v = point.basis.shape, point.coefficients
        a, b = torch.triu_indices(rank, rank, device=v.device)
        pairs = v[:, a] * v[:, b]
        blocks = pairs.new_zeros(len(a), short * short)
        count = max(1, _NUMBERS_AT_ONCE // short**2)
        chunks = (tensor.split(count) for tensor in (point.roots, self._squares, pairs))
        for roots, squares, products in zip(*chunks, strict=True):
            scaled = point.basis.T * squares[:, None]
            halves = torch.linalg.solve_triangular(roots, scaled, upper=False)
            blocks.addmm_(products.T, (halves.mT @ halves).flatten(1), alpha=-1)
        blocks = blocks.view(-1, short, short)
        blocks.diagonal(dim1=1, dim2=2).add_(pairs.T @ self._squares)
        # A step within the span of U changes nothing, so UUᵀ ⊗ I rules those out.
        level = blocks[a == b].diagonal(dim1=1, dim2=2).mean().clamp(min=1e-150)
        blocks[a == b] += level * (point.basis @ point.basis.T)
        curvature = blocks.new_empty(rank, short, rank, short)
        curvature[a, :, b] = curvature[b, :, a] = blocks
        return curvature.view(rank * short, -1), v.T @ (point.errors * self.weights)
