"""Alternating least squares."""

from collections.abc import Iterator

from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.factors import FactorPair, balance
from wlra_compress.lowrank.loss import iterate, starting_point
from wlra_compress.lowrank.precision import double
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.regression import Regression


def solve(
    problem: Problem,
    *,
    start: FactorPair | None = None,
    tolerance: float = 1e-4,
    max_steps: int = 100,
    ridge: float = 0,
) -> FactorPair:
    """Solve exactly for each factor in turn, with the other fixed. No sweep raises the loss.

    With a `ridge`, that holds for the loss and the penalty together.
    """

    def fits(fit: FactorPair) -> Iterator[FactorPair]:
        yield fit
        for_left = Regression(problem.observed, problem.rank)
        for_right = for_left.transposed()
        left, right = double(fit.left), double(fit.right)
        while ridge:
            left = for_left.solve(right, ridge=ridge)
            left, right = balance(left, for_right.solve(left.T, ridge=ridge))
            right = right.T
            yield FactorPair(left.to(fit.left).contiguous(), right.to(fit.right).contiguous())
        while True:
            # An orthonormal fixed factor keeps the equations as well-conditioned as W allows.
            basis, triangle = linalg.qr(right.T)
            left = for_left.solve(basis.T, previous=left @ triangle.T)
            left, triangle = linalg.qr(left)
            right = for_right.solve(left.T, previous=basis @ triangle.T).T
            yield FactorPair(left.to(fit.left).contiguous(), right.to(fit.right).contiguous())

    start = starting_point(problem, start)
    if ridge:
        left, right = balance(start.left, start.right.T)
        start = FactorPair(left, right.T)
    return iterate(problem, fits(start), "als", tolerance, max_steps)
