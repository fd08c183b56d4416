"""The weighted problems that the methods pose. Each is solved by one truncated SVD."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from wlra_compress.errors import Error
from wlra_compress.lowrank import LowRankWeights, truncated_svd

_DAMPING_TRIES = 12


class Problem(Protocol):
    def weighted(self) -> Tensor:
        """The matrix whose plain low-rank error is the weighted error of the layer."""

    def unweighted(self, left: Tensor, right: Tensor) -> dict[str, Tensor]:
        """Turn factors of `weighted` into the tensors of a layer."""


@dataclass(frozen=True)
class Entrywise:
    """Minimize ‖scale · W∘(A - fit)‖, by Algorithm 1: truncate W∘A, then divide by W."""

    matrix: Tensor
    weights: LowRankWeights
    scale: Tensor
    folded: bool
    """Whether a rank-1 W goes into the factors, and is not stored."""

    def weighted(self) -> Tensor:
        return self.weights.multiply(self.matrix) * self.scale

    def unweighted(self, left: Tensor, right: Tensor) -> dict[str, Tensor]:
        left, rows, columns = left / self.scale, self.weights.rows, self.weights.columns
        if self.folded:
            return {"left": left / rows, "right": right / columns}
        return {"left": left, "right": right, "rows": rows, "columns": columns}


@dataclass(frozen=True)
class Kronecker:
    """Minimize ‖L_Gᵀ·(A - fit)·L_C‖ for Cholesky factors L. A missing one is the identity."""

    matrix: Tensor
    input_root: Tensor | None = None
    output_root: Tensor | None = None

    def weighted(self) -> Tensor:
        matrix = self.matrix if self.input_root is None else self.matrix @ self.input_root
        return matrix if self.output_root is None else self.output_root.T @ matrix

    def unweighted(self, left: Tensor, right: Tensor) -> dict[str, Tensor]:
        if self.output_root is not None:
            left = solve_triangular(self.output_root.T, left, upper=True)
        if self.input_root is not None:
            right = solve_triangular(self.input_root, right, upper=False, left=False)
        return {"left": left, "right": right}


@dataclass(frozen=True)
class Centred:
    """A problem on centred inputs, with the bias that gives the right mean output."""

    problem: Problem
    input_mean: Tensor
    output_mean: Tensor

    def weighted(self) -> Tensor:
        return self.problem.weighted()

    def unweighted(self, left: Tensor, right: Tensor) -> dict[str, Tensor]:
        tensors = self.problem.unweighted(left, right)
        bias = self.output_mean - tensors["left"] @ (tensors["right"] @ self.input_mean)
        return tensors | {"bias": bias}


def solve(problem: Problem, rank: int, seed: int) -> dict[str, Tensor]:
    """Return the layer's tensors, and as "error" its weighted error over its weighted norm."""
    weighted = problem.weighted()
    u, s, vh = truncated_svd(weighted, rank, seed=seed)
    left = u * s
    tiny = torch.finfo(weighted.dtype).tiny
    error = weighted.addmm(left, vh, alpha=-1).norm() / weighted.norm().clamp(min=tiny)
    tensors = problem.unweighted(left, vh)
    # Factors of equal length train better, and stay in range in half precision.
    lengths = tensors["left"].norm(dim=0), tensors["right"].norm(dim=1)
    even = torch.where(lengths[0] * lengths[1] > 0, lengths[1].sqrt() / lengths[0].sqrt(), 1)
    return tensors | {
        "left": tensors["left"] * even,
        "right": tensors["right"] / even[:, None],
        "error": error,
    }


def damped_root(covariance: Tensor, damping: float) -> Tensor:
    """Factor `covariance` plus `damping` times its mean diagonal, or more until that succeeds."""
    level = covariance.diagonal().mean().clamp(min=1e-24)
    for _ in range(_DAMPING_TRIES):
        damped = covariance.clone()
        damped.diagonal().add_(damping * level)
        root, failed = torch.linalg.cholesky_ex(damped)
        if not failed:
            return root
        damping *= 10
    raise Error("A covariance is not finite. Calibrate again, with the model in float32.")
