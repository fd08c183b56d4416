"""Rounds one matrix under the loss ‖L_Gᵀ·(A - Â)·L_C‖², and foretells that loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.rounding.feedback import round_with_feedback
from wlra_compress.rounding.grid import SCALE_DTYPE, Grid, fit_scales
from wlra_compress.rounding.packing import pack
from wlra_compress.rounding.weighting import Weighting, weighted

# Feedback pushes entries outward, where a coarse grid clips them. So its scales are widened, and
# it keeps less than all of feedback's gain. Both tables are fits to layers of transformers.
_WIDENING = {1: 0.45, 2: 0.17, 3: 0.05}
_GAIN_LOST = {1: 0.4, 2: 0.15, 3: 0.07}
_LEAST_GAIN_LOST = 0.04
_SAMPLED_ROWS = 192
_RUNAWAY = 1.5
_RETRY_DAMPINGS = (1.0, 4.0, 16.0)


class Rounded(NamedTuple):
    codes: Tensor
    """Packed."""
    scale: Tensor
    values: Tensor
    """The (n, d) matrix that these stand for."""


def round_matrix(matrix: Tensor, grid: Grid, rows: Weighting, columns: Weighting) -> Rounded:
    """Fix the scales, then round with feedback along both sides."""
    scale, plain = fit_scales(matrix, grid, rows.pivots, columns.pivots)
    widening = _WIDENING.get(grid.bits, 0) * (1 - 1 / (rows.gain * columns.gain))
    scale = (scale * (1 + widening)).to(SCALE_DTYPE)
    scales = grid.spread(scale.to(matrix.dtype), matrix.shape)
    positive = scales.clamp(min=torch.finfo(torch.float32).tiny)
    rounded = round_with_feedback(matrix, positive, grid.bits, rows, columns)
    if grid.bits in _WIDENING:
        # Clipped errors can feed on each other. Weaker feedback then does better.
        promised = plain.sum() * clipping(grid.bits, rows.gain * columns.gain)
        loss = _loss(rounded - matrix, rows, columns)
        for damping in _RETRY_DAMPINGS:
            if loss <= _RUNAWAY * promised:
                break
            other = round_with_feedback(
                matrix, positive, grid.bits, rows.damped(damping), columns.damped(damping)
            )
            if not (lower := _loss(other - matrix, rows, columns)) < loss:
                break
            rounded, loss = other, lower
    codes = (rounded / positive).add_(grid.middle).round_().clamp_(0, 2**grid.bits - 1)
    return Rounded(pack(codes.to(torch.uint8), grid.bits), scale, (codes - grid.middle) * scales)


def matrix_errors(
    matrix: Tensor, grids: list[Grid], rows: Weighting, columns: Weighting
) -> list[float]:
    """Estimate the loss of `round_matrix` on each grid, from plain rounding of some rows."""
    row_pivots, pivots, gain = rows.pivots, columns.pivots, rows.gain * columns.gain
    sample = slice(None, None, max(1, len(matrix) // _SAMPLED_ROWS))
    energies = matrix.square().sum(1) * row_pivots
    share = float(energies[sample].sum() / energies.sum()) if energies[sample].any() else 1.0
    sums = (fit_scales(matrix[sample], grid, row_pivots[sample], pivots)[1].sum() for grid in grids)
    return [float(s) / share * clipping(g.bits, gain) for s, g in zip(sums, grids, strict=True)]


def _loss(error: Tensor, rows: Weighting, columns: Weighting) -> Tensor:
    return weighted(error, rows, columns).square().sum()


def clipping(bits: int, gain: float) -> float:
    """Return the factor by which clipping raises the loss, where feedback promises `gain`."""
    return gain ** _GAIN_LOST.get(bits, _LEAST_GAIN_LOST)
