"""The result of `approximate`, and its loss."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.lowrank.arrays import Labels, as_matrix, as_tensor, like_input
from wlra_compress.lowrank.certificate import Certificate, certify
from wlra_compress.lowrank.entries import finite
from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.loss import loss_of
from wlra_compress.lowrank.precision import exact_arithmetic, working_dtype
from wlra_compress.lowrank.problem import Problem, as_inputs
from wlra_compress.lowrank.weights.base import Weights


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The matrix `left @ right`, divided entry by entry by `weights` unless they are None.

    Its arrays are NumPy's if A was one, and tensors otherwise.
    """

    _factors: FactorPair
    rank: int
    """The rank k that was asked for."""
    _numpy: bool
    _labels: Labels | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self._factors.left.shape[0], self._factors.right.shape[1]

    @property
    def left(self) -> Any:
        """The (n, k) factor. In a bicriteria fit it has r·k columns."""
        return like_input(self._factors.left, self._numpy)

    @property
    def right(self) -> Any:
        """The (k, d) factor."""
        return like_input(self._factors.right, self._numpy)

    @property
    def weights(self) -> Any:
        """None, compact `Weights`, or the caller's dense W itself and no copy of it."""
        weights = self._factors.weights
        return like_input(weights, self._numpy) if isinstance(weights, Tensor) else weights

    @property
    def losses(self) -> tuple[float, ...]:
        """An iterative method's weighted loss, at its start and after each step."""
        return self._factors.losses

    @property
    def columns(self) -> Any:
        """The indices that method "columns" chose, in that order, or None."""
        subset = self._factors.subset
        return None if subset is None else like_input(subset.indices, self._numpy)

    @property
    def num_parameters(self) -> int:
        """Every stored number, those of the weights included."""
        weights = self._factors.weights
        count = self._factors.left.numel() + self._factors.right.numel()
        if isinstance(weights, Weights):
            return count + weights.num_parameters
        return count + (0 if weights is None else weights.numel())

    def to_dense(self) -> Any:
        """Return the (n, d) matrix. A reweighted fit is 0 where its weights are."""
        with exact_arithmetic(self._factors.left.device):
            return like_input(self._factors.tile(slice(None)), self._numpy)

    def to_frame(self) -> Any:
        """Return the (n, d) matrix as a pandas frame, with the labels of A."""
        if self._labels is None:
            raise Error("A was no pandas frame, so the fit has no labels. Call to_dense.")
        return self._labels.frame(self.to_dense())

    def __matmul__(self, x: Any) -> Any:
        """Multiply by `x` of shape (d,) or (d, m), and return the same kind of array."""
        left, d = self._factors.left, self.shape[1]
        tensor = (x if isinstance(x, Tensor) else as_tensor("x", x).to(left.device)).to_dense()
        if tensor.ndim not in (1, 2) or len(tensor) != d:
            raise Error(f"x has shape {tuple(tensor.shape)}. Pass shape ({d},) or ({d}, m).")
        if tensor.device != left.device:
            raise Error(f"x is on {tensor.device}. Move it to {left.device}, where the fit is.")
        tensor = tensor.to(left.dtype)
        product = self._factors.times(tensor if tensor.ndim == 2 else tensor[:, None])
        return like_input(product if tensor.ndim == 2 else product[:, 0], not isinstance(x, Tensor))

    def certify(self, A: Any, W: Any) -> Certificate:
        """Compare this fit with a proved lower bound on the loss of every matrix of rank k.

        It needs a W of rank r with r·k < min(n, d), and takes a dense SVD in float64.
        """
        problem = Problem(*as_inputs(A, W, self._factors.left.dtype), self.rank)
        with exact_arithmetic(problem.matrix.device):
            return certify(problem, loss_of(problem, factors_for(problem, self)))

    def __repr__(self) -> str:
        return f"Fit(shape={self.shape}, rank={self.rank}, num_parameters={self.num_parameters})"


def weighted_loss(A: Any, fit: Any, W: Any) -> float:
    """Return ‖W∘(A - fit)‖_F, not squared.

    Args:
        A: The (n, d) matrix, in any form that `approximate` takes.
        fit: A `Fit`, or an (n, d) matrix.
        W: A weight for each entry, in any form that `approximate` takes.
    """
    dtype = fit._factors.left.dtype if isinstance(fit, Fit) else torch.float32
    problem = Problem(*as_inputs(A, W, dtype))
    with exact_arithmetic(problem.matrix.device):
        if isinstance(fit, Fit):
            return loss_of(problem, factors_for(problem, fit))
        dense = as_matrix("The fit", fit).to_dense()
        _check_shape(problem, dense.shape)
        dense = dense.to(problem.matrix.device, working_dtype(dense.dtype))
        return loss_of(problem, finite("fit", dense, problem.weights.to_dense()))


def factors_for(problem: Problem, fit: Fit) -> FactorPair:
    """Return the factors of `fit` in the problem's dtype and on its device."""
    _check_shape(problem, fit.shape)
    place, factors = (problem.matrix.device, problem.matrix.dtype), fit._factors
    weights = None if factors.weights is None else factors.weights.to(*place)
    left, right = factors.left.to(*place), factors.right.to(*place)
    return replace(factors, left=left, right=right, weights=weights)


def _check_shape(problem: Problem, shape: tuple[int, ...]) -> None:
    if tuple(shape) != tuple(problem.matrix.shape):
        raise Error(
            f"The fit has shape {tuple(shape)} and A has shape {tuple(problem.matrix.shape)}. "
            "Pass a fit of this A."
        )
