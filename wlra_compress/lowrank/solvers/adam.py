"""Gradient descent on the two factors, with Adam."""

from collections.abc import Iterator

import torch

from wlra_compress.lowrank.entries import peak
from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.loss import iterate
from wlra_compress.lowrank.precision import random_source
from wlra_compress.lowrank.problem import Problem

_LEARNING_RATE = 0.3
_DECAY, _DECAY_STEPS = 0.7, 10
_INITIAL_SIZE = 0.1


def solve(problem: Problem, *, tolerance: float = 0, max_steps: int = 100) -> FactorPair:
    """Descend from small random factors, on the paper's schedule.

    Adam's steps have a fixed size, so A is first scaled to unit mean square.
    """
    matrix, weights = problem.dense()
    largest = peak(matrix) or 1.0
    scale = largest * float((matrix / largest).square_().mean().sqrt()) or 1.0
    matrix, squares = matrix / scale, weights.square_()
    (n, d), source = matrix.shape, random_source(problem.seed)
    left, right = (
        _INITIAL_SIZE * torch.randn(shape, generator=source, device="cpu").to(matrix)
        for shape in ((n, problem.rank), (problem.rank, d))
    )
    optimizer = torch.optim.Adam([left, right], lr=_LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, _DECAY_STEPS, _DECAY)

    def fits() -> Iterator[FactorPair]:
        while True:
            yield FactorPair(left * scale**0.5, right * scale**0.5)
            gradient = torch.addmm(matrix, left, right, beta=-1).mul_(squares)
            left.grad, right.grad = gradient @ right.T, left.T @ gradient
            optimizer.step()
            schedule.step()

    return iterate(problem, fits(), "adam", tolerance, max_steps)
