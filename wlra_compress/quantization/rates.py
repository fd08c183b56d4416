"""Predicts the bytes and the loss of entropy-coded matrices, at many steps at once.

The entries are taken for normal numbers, with a variance that is a row's number times a column's.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.quantization.entropy import HEADER_BYTES, nearest, shrinkage
from wlra_compress.quantization.weighting import Weighting, loss

_OCTAVES, _PER_OCTAVE = 12, 8
_BINS = 24
_SIDE_BITS = 3.0
"""For the scale and the class of a row or a column."""


class Prediction(NamedTuple):
    """Both are (forms, steps), in float64 on the CPU."""

    sizes: Tensor
    losses: Tensor


def estimate_whole(
    matrix: Tensor,
    rows: Weighting,
    columns: Weighting,
    steps: Tensor,
    bias_cost: float,
    truncation: float,
) -> Prediction:
    """Predict a whole matrix. The loss of rounding all of it to zero counts `truncation` times."""
    squares = matrix.square() * rows.pivots[:, None] * columns.pivots
    mean, whole = float(squares.mean()) or 1.0, float(loss(matrix, rows, columns))
    sides = (squares.mean(1), rows.inflation), (squares.mean(0) / mean, columns.inflation)
    down, across = (bin_means(torch.stack(side)) for side in sides)
    variances, inflation = (down[:, :, None] * across[:, None]).flatten(1)
    # Feedback adds the errors of earlier entries to those that it has yet to round.
    noise = (whole / matrix.numel() / steps[:, None] ** 2).clamp(max=1 / 12)
    variances = variances / steps[:, None] ** 2 + noise * (inflation - 1)
    bits, errors = (
        each.mean(1) * matrix.numel() for each in gaussian_rate_distortion(variances, bias_cost)
    )
    losses = (errors.clamp(min=matrix.numel() / 12) * steps**2).clamp(max=truncation * whole)
    return Prediction(sizes_of(bits, steps.new_tensor(sum(matrix.shape)), 1)[None], losses[None])


def sizes_of(bits: Tensor, lines: Tensor, matrices: int) -> Tensor:
    """Add the headers, and the scales and classes of so many `lines`: rows and columns."""
    return matrices * HEADER_BYTES + (bits + (8 * bits).clamp(max=_SIDE_BITS * lines)) / 8


def bin_means(values: Tensor) -> Tensor:
    """Return the means of equal shares of (k, count) `values`, in the order of their first row."""
    ordered = values[:, values[0].argsort()].cpu().double()
    return torch.nn.functional.adaptive_avg_pool1d(ordered, min(values.shape[1], _BINS))


def gaussian_rate_distortion(variances: Tensor, bias_cost: float) -> tuple[Tensor, Tensor]:
    """Return the bits and the squared error of normal numbers, rounded at a step of 1.

    The part of the error that shrinks a number, as truncation does, counts `bias_cost` times.
    """
    logs = variances.clamp(min=1e-300).log2()
    inside = logs.clamp(-_OCTAVES, _OCTAVES)
    place = (inside + _OCTAVES) * _PER_OCTAVE
    below = place.floor().clamp(max=2 * _OCTAVES * _PER_OCTAVE - 1).long()
    bits, errors = (t[below].lerp(t[below + 1], place - below) for t in _tabulated())
    bits, errors = bits + (logs - inside).clamp(min=0) / 2, errors.minimum(variances)
    return bits, errors + (bias_cost - 1) * errors.square() / variances.clamp(min=1e-300)


@cache
def _tabulated() -> tuple[Tensor, Tensor]:
    """Round the quantiles of a normal distribution's upper half, at each variance."""
    linspace = partial(torch.linspace, dtype=torch.float64, device="cpu")
    variances = 2 ** linspace(-_OCTAVES, _OCTAVES, 2 * _OCTAVES * _PER_OCTAVE + 1)
    samples = torch.special.ndtri(linspace(0.5, 1, 8193)[:-1] + 2**-15)
    targets = variances.sqrt()[:, None] * samples
    rounded = nearest(targets, shrinkage(variances)[:, None])
    shares = targets.new_zeros(len(targets), int(rounded.max()) + 1)
    shares.scatter_add_(1, rounded.long(), torch.full_like(rounded, 1 / len(samples)))
    bits = 1 - shares[:, 0] - shares.xlogy(shares).sum(1) / math.log(2)
    return bits, (rounded - targets).square().mean(1)
