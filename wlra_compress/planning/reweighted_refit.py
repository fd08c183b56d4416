"""Refits both factors of the paper's layer W⁻¹∘(UV), and keeps its W."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from wlra_compress.lowrank.weights.fitting import mean_weights
from wlra_compress.planning.objectives import Entrywise, Kronecker, balanced

_STEPS = 50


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
        return (
            tensors
            | balanced(rows * tensors["left"], tensors["right"] * columns)
            | self.paper.stored()
        )

    def _descend(self, left: Tensor, right: Tensor, ratio: Tensor) -> dict[str, Tensor]:
        """Fit ratio∘(left @ right), in the coordinates in which the aim has no weights."""
        input_root, output_root = self.aim.input_root, self.aim.output_root
        assert input_root is not None and output_root is not None
        target = self.aim.weighted()
        norm = target.norm().clamp(min=torch.finfo(target.dtype).tiny)
        start = balanced(output_root.T @ left / norm, right @ input_root)
        u, v = (factor.contiguous().requires_grad_() for factor in start.values())

        def factors() -> tuple[Tensor, Tensor]:
            return (
                solve_triangular(output_root.T, u * norm, upper=True),
                solve_triangular(input_root, v, upper=False, left=False),
            )

        def loss() -> Tensor:
            optimizer.zero_grad()
            fit = output_root.T @ (ratio * torch.mm(*factors())) @ input_root
            value = ((fit - target) / norm).square().sum()
            value.backward()
            return value.detach()

        optimizer = torch.optim.LBFGS(
            [u, v], max_iter=_STEPS, history_size=10, line_search_fn="strong_wolfe"
        )
        optimizer.step(loss)
        left, right = factors()
        fit = ratio * (left @ right)
        error = (output_root.T @ fit @ input_root - target).norm() / norm
        return {"left": left, "right": right, "error": error} | self.aim.bias(lambda x: fit @ x)
