"""The weighted errors that the methods minimize. Each starts from one truncated SVD."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from wlra_compress.lowrank import LowRankWeights, truncated_svd
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.solvers import svd_w
from wlra_compress.lowrank.weights.low_rank import mean_weights
from wlra_compress.quantization.weighting import Weighting, weighted

_STEPS = 50


class Objective(Protocol):
    def weighted(self) -> Tensor:
        """Return the matrix whose plain low-rank error is the weighted error of the site."""

    def kronecker(self) -> "Kronecker":
        """Return the same error as one weighting a side, which is what a codec takes."""

    def solve(self, rank: int, seed: int) -> dict[str, Tensor]:
        """Return the layer's tensors, and as "error" its weighted error over its weighted norm."""


@dataclass(frozen=True)
class Entrywise:
    """Minimize ‖scale · W∘(A - fit)‖, by the paper's Algorithm 1."""

    matrix: Tensor
    weights: LowRankWeights
    scale: Tensor
    folded: bool
    """Whether a rank-1 W goes into the factors, and is not stored."""

    def weighted(self) -> Tensor:
        return self.weights.multiply(self.matrix) * self.scale

    def solve(self, rank: int, seed: int) -> dict[str, Tensor]:
        fit = svd_w.solve(Problem(self.matrix, self.weights, rank, seed))
        error = _relative_error(self.weights.multiply(self.matrix), fit.left, fit.right)
        fit = fit.folded() if self.folded else fit
        return balanced(fit.left, fit.right) | self.stored() | {"error": error}

    def kronecker(self) -> "Kronecker":
        """A W of rank 1 weights each output and each input."""
        rows = Weighting.unordered(self.weights.rows[:, 0] * self.scale)
        return Kronecker(self.matrix, Weighting.unordered(self.weights.columns[0]), rows)

    def stored(self) -> dict[str, Tensor]:
        """Return W as the layer's buffers."""
        return {} if self.folded else {f"w_{k}": t for k, t in self.weights.tensors().items()}


@dataclass(frozen=True)
class Kronecker:
    """Minimize ‖L_Gᵀ·(A - fit)·L_C‖ for Cholesky factors L."""

    matrix: Tensor
    columns: Weighting
    """C, for the inputs."""
    rows: Weighting
    """G, for the outputs."""
    means: tuple[Tensor, Tensor] | None = None
    """Where C is centred: the mean input, and the mean output that the bias must give for it."""
    unbiased: bool = False
    """Whether a quantized fit is scaled up to the size of `matrix`, though that adds error."""

    @classmethod
    def plain(cls, matrix: Tensor) -> "Kronecker":
        """Let all entries count alike."""
        rows, columns = (Weighting.unordered(matrix.new_ones(size)) for size in matrix.shape)
        return cls(matrix, columns, rows)

    def weighted(self) -> Tensor:
        return weighted(self.matrix, self.rows, self.columns)

    def solve(self, rank: int, seed: int) -> dict[str, Tensor]:
        target = self.weighted()
        u, s, right = truncated_svd(target, rank, seed=seed)
        error = _relative_error(target, left := u * s, right)
        left, right = self.rows.unweigh(left.T).T, self.columns.unweigh(right)
        return balanced(left, right) | self.bias(lambda x: left @ (right @ x)) | {"error": error}

    def kronecker(self) -> "Kronecker":
        return self

    def outcome(self, fit: Tensor) -> dict[str, Tensor]:
        """Return the bias and the "error" of any matrix `fit`."""
        error = replace(self, matrix=fit - self.matrix).weighted().norm()
        norm = self.weighted().norm()
        return self.bias(lambda x: fit @ x) | {"error": error / norm if norm > 0 else norm}

    def bias(self, fit: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        """Return the bias for a `fit` that multiplies a vector, if C is centred."""
        return {} if self.means is None else {"bias": self.means[1] - fit(self.means[0])}


def _relative_error(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    tiny = torch.finfo(matrix.dtype).tiny
    return matrix.addmm(left, right, alpha=-1).norm() / matrix.norm().clamp(min=tiny)


def balanced(left: Tensor, right: Tensor) -> dict[str, Tensor]:
    """Give the factors equal lengths. They train better so, and stay in range in half precision."""
    lengths = left.norm(dim=0), right.norm(dim=1)
    even = torch.where(lengths[0] * lengths[1] > 0, lengths[1].sqrt() / lengths[0].sqrt(), 1)
    return {"left": left * even, "right": right / even[:, None]}


@dataclass(frozen=True)
class ReweightedRefit:
    """Minimize the error of `aim` over the matrices W⁻¹∘(UV), with the W of `paper`.

    For W = uvᵀ those are all matrices of the rank, so the optimum is that of `aim`, with its
    factors scaled by u and v. For any other W, that is where L-BFGS starts.
    """

    paper: Entrywise
    aim: Kronecker

    def weighted(self) -> Tensor:
        return self.aim.weighted()

    def kronecker(self) -> Kronecker:
        return self.aim

    def solve(self, rank: int, seed: int) -> dict[str, Tensor]:
        tensors, weights = self.aim.solve(rank, seed), self.paper.weights
        if self.paper.folded:
            return tensors
        rows, columns = weights.rows, weights.columns
        if weights.rank > 1:
            dense = weights.to_dense()
            outer = mean_weights(dense)
            rows, columns = outer.rows * dense.mean() / outer.to_dense().mean(), outer.columns
            tensors = self._descend(tensors["left"], tensors["right"], rows * columns / dense)
        factors = balanced(rows * tensors["left"], tensors["right"] * columns)
        return tensors | factors | self.paper.stored()

    def _descend(self, left: Tensor, right: Tensor, ratio: Tensor) -> dict[str, Tensor]:
        """Fit ratio∘(left @ right), in the coordinates in which the aim has no weights."""
        rows, columns, target = self.aim.rows, self.aim.columns, self.aim.weighted()
        norm = target.norm().clamp(min=torch.finfo(target.dtype).tiny)
        start = balanced(rows.weigh(left.T).T / norm, columns.weigh(right))
        u, v = (factor.contiguous().requires_grad_() for factor in start.values())

        def factors() -> tuple[Tensor, Tensor]:
            return rows.unweigh(u.T * norm).T, columns.unweigh(v)

        def loss() -> Tensor:
            optimizer.zero_grad()
            fit = weighted(ratio * torch.mm(*factors()), rows, columns)
            value = ((fit - target) / norm).square().sum()
            value.backward()
            return value.detach()

        optimizer = torch.optim.LBFGS(
            [u, v], max_iter=_STEPS, history_size=10, line_search_fn="strong_wolfe"
        )
        optimizer.step(loss)
        left, right = factors()
        fit = ratio * (left @ right)
        error = (weighted(fit, rows, columns) - target).norm() / norm
        return {"left": left, "right": right, "error": error} | self.aim.bias(lambda x: fit @ x)
