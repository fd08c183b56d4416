"""The best left factor for a fixed right factor: one weighted least-squares problem a row."""

from typing import NamedTuple, Self

from torch import Tensor

from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.entries import stored, with_values
from wlra_compress.lowrank.precision import double
from wlra_compress.lowrank.problem import Observed

_NUMBERS_AT_ONCE = 1 << 21
_DENSE_SIDE = 1024
_DAMPING = 1e-12


class _Block(NamedTuple):
    matrix: Tensor
    weights: Tensor


class Regression:
    """Minimizes ‖W∘(A - left @ right)‖ over `left`, in O(n·d·k² + n·k³), or O(nnz·k² + n·k³).

    It works in float64, because the normal equations square the range of the weights. A and W are
    cut into blocks, so that memory does not grow with their size.
    """

    def __init__(self, observed: Observed, rank: int) -> None:
        self._observed, self._rank = observed, rank
        side = max(_NUMBERS_AT_ONCE // rank**2, 16)
        self._side = side if observed.matrix.is_sparse else min(side, _DENSE_SIDE)
        strips = zip(self._cut(observed.matrix, 0), self._cut(observed.weights, 0), strict=True)
        self._strips = [
            list(map(_Block, self._cut(matrix, 1), self._cut(weights, 1)))
            for matrix, weights in strips
        ]

    def transposed(self) -> Self:
        """Return the regression for the right factor."""
        matrix, weights, heaviest = self._observed
        matrix, weights = (t.T.coalesce() if t.is_sparse else t.T for t in (matrix, weights))
        return type(self)(Observed(matrix, weights, heaviest), self._rank)

    def solve(self, right: Tensor, previous: Tensor | None = None, ridge: float = 0) -> Tensor:
        """Return the (n, k) `left`. What a row's entries leave open stays as in `previous`."""
        basis = double(right).T.contiguous()
        lengths = basis.new_ones(len(right)) if ridge else basis.norm(dim=0).clamp_(min=1e-150)
        parts = (basis / lengths).split(self._side)
        shape = len(self._observed.matrix), len(right)
        left = basis.new_zeros(shape) if previous is None else double(previous) * lengths
        for rows, strip in zip(left.split(self._side), self._strips, strict=True):
            gram, target = self._normal_equations(strip, parts)
            diagonal = gram.diagonal(dim1=1, dim2=2)
            damping = (_DAMPING * diagonal.sum(1, keepdim=True)).clamp_(min=1e-150)
            diagonal += damping + ridge / self._observed.heaviest**2
            # The `_ex` form does not wait for the device, and damping has ruled out failure.
            factor = linalg.cholesky_ex(gram).L
            rows.copy_(linalg.cholesky_solve((target + damping * rows)[..., None], factor)[..., 0])
        return (left / lengths).to(right.device, right.dtype)

    def _normal_equations(
        self, strip: list[_Block], parts: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor]:
        height, rank = len(strip[0].matrix), parts[0].shape[1]
        gram, target = parts[0].new_zeros(height, rank * rank), parts[0].new_zeros(height, rank)
        for (matrix, weights), part in zip(strip, parts, strict=True):
            squares = (double(stored(weights)) / self._observed.heaviest).square_()
            outer = (part[:, :, None] * part[:, None, :]).flatten(1)
            gram.addmm_(with_values(weights, squares), outer)
            target.addmm_(with_values(weights, squares.mul_(double(stored(matrix)))), part)
        return gram.view(height, rank, rank), target

    def _cut(self, matrix: Tensor, axis: int) -> list[Tensor]:
        if not matrix.is_sparse:
            return list(matrix.split(self._side, axis))
        size = matrix.shape[axis]
        return [
            matrix.narrow_copy(axis, start, min(self._side, size - start)).coalesce()
            for start in range(0, size, self._side)
        ]
