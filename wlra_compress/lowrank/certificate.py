"""A proved lower bound on the loss of every matrix of rank k."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.precision import double
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.weights.base import Weights
from wlra_compress.lowrank.weights.low_rank import LowRankWeights

_MISMATCH = 1e-3
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Certificate:
    """No matrix of the fit's rank has a loss below `lower_bound`."""

    loss: float
    lower_bound: float
    weight_rank: int

    @property
    def ratio(self) -> float:
        """The loss is at most this many times the optimum. A reweighted fit can be below 1."""
        if self.lower_bound == 0:
            return math.inf if self.loss else 1.0
        return self.loss / self.lower_bound


def certify(problem: Problem, loss: float) -> Certificate:
    """Bound the optimum by the tail of W∘A beyond r·k (the proof of the paper's main theorem).

    Rounding leaves a stored W only near some V of rank r. If |V| ≤ c·W entry by entry, then every
    loss under W is at least that under V over c, so the bound holds for W as it is stored.
    """
    matrix, weights = double(problem.checked.to_dense()), double(problem.weights.to_dense())
    most = (min(matrix.shape) - 1) // problem.rank
    rank, near = _eliminate(weights, most)
    if rank > most:
        raise Error(
            f"No bound is proved: at rank {problem.rank} it needs a W of rank {most} or less, and "
            "this W has more. Certify against low-rank weights, such as those of fit_weights."
        )
    excess = float(torch.where(weights > 0, near.abs() / weights, 1).max())
    values = linalg.svdvals(near * matrix).tolist()
    tail = math.hypot(*values[rank * problem.rank :]) - _ROUNDING * values[0]
    return Certificate(loss, max(tail, 0.0) / excess, rank)


def inner_rank(problem: Problem) -> int:
    """Return the theorem's r·k, or min(n, d) if that is less."""
    weights, full = problem.weights, min(problem.matrix.shape)
    known = isinstance(weights, LowRankWeights) or problem.matrix.is_sparse
    if known and isinstance(weights, Weights):
        rank = weights.rank
    else:
        rank, _ = _eliminate(double(problem.observed.weights), full // problem.rank)
    return min(max(rank, 1) * problem.rank, full)


def _eliminate(weights: Tensor, most: int) -> tuple[int, Tensor]:
    """Return r and a matrix of rank r that matches each weight, or `most` + 1 if r is higher.

    Singular values would not do, as they overlook structure among the small weights.
    """
    allowed = torch.where(weights > 0, _MISMATCH * weights, _ROUNDING * weights.max())
    residual = weights.clone()
    for rank in range(most + 1):
        sizes = residual.abs()
        if (sizes <= allowed).all():
            return rank, weights - residual
        row, column = divmod(int(sizes.argmax()), weights.shape[1])
        residual -= residual[:, column].outer(residual[row] / residual[row, column])
    return most + 1, weights - residual
