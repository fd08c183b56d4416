"""A positive low-rank stand-in for dense weights."""

import torch
from torch import Tensor

from wlra_compress.errors import Error, check_count, check_number
from wlra_compress.lowrank.arrays import as_matrix
from wlra_compress.lowrank.entries import check_weights
from wlra_compress.lowrank.precision import exact_arithmetic, random_source, working_dtype
from wlra_compress.lowrank.weights.low_rank import LowRankWeights

_RANK_ONE_SWEEPS = 6
_SWEEPS = 60


def fit_weights(dense: Tensor, rank: int, *, floor: float = 0.1, seed: int = 0) -> LowRankWeights:
    """Fit positive weights of this `rank` and about unit mean to the non-negative (n, d) `dense`.

    Entries below `floor` times the mean are raised to that first, since dividing by a tiny weight
    magnifies any error. No entry of the fit is below `floor` squared.
    """
    rank, floor = check_count("rank", rank), check_number("floor", floor)
    dense = as_matrix("W", dense)
    dense = dense.to_dense().to(working_dtype(dense.dtype))
    if not dense.numel():
        raise Error("W is empty. Pass at least one row and column.")
    heaviest = check_weights(dense)
    with exact_arithmetic(dense.device):
        target = dense / heaviest if heaviest else torch.ones_like(dense)
        target.div_(target.mean()).clamp_(min=floor)
        target.div_(target.mean())
        rows, columns = target.mean(1, keepdim=True), target.mean(0, keepdim=True).T
        if rank > 1:
            source = random_source(seed)
            rows, columns = (
                side
                * torch.rand(len(side), rank, generator=source, device="cpu").to(side)
                * 2
                / rank**0.5
                for side in (rows, columns)
            )
        for _ in range(_SWEEPS if rank > 1 else _RANK_ONE_SWEEPS):
            _refit(rows, target, columns, min(floor, 1.0))
            _refit(columns, target.T, rows, min(floor, 1.0))
    return LowRankWeights(rows, columns.T.contiguous())


def mean_weights(weights: Tensor) -> LowRankWeights:
    """Return the rank-1 weights with the row and column sums of `weights`, up to one factor.

    `weights` is dense or sparse. The result is 0 on its empty rows and columns, and nowhere else.
    """
    rows, columns = (weights.sum(axis).to_dense() for axis in (1, 0))
    tiny = torch.finfo(weights.dtype).tiny
    rows, columns = (side / side.max().clamp(min=tiny) for side in (rows, columns))
    return LowRankWeights(rows[:, None], columns[None])


def _refit(factor: Tensor, target: Tensor, other: Tensor, floor: float) -> None:
    """Lower ‖target - factor @ other.T‖, a column at a time, over positive values (HALS)."""
    gram, projected = other.T @ other, target @ other
    for i, column in enumerate(factor.T):
        column += (projected[:, i] - factor @ gram[i]) / gram[i, i]
        # The first term keeps the product positive. A later one must only not die out.
        column.clamp_(min=floor if i == 0 else 1e-4)
