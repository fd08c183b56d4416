"""Weighted column subset selection."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.certificate import inner_rank
from wlra_compress.lowrank.factors import FactorPair, Subset
from wlra_compress.lowrank.precision import double
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.svd.tiled import repaired, row_energies
from wlra_compress.lowrank.svd.truncated import TOLERANCE, truncated_svd
from wlra_compress.progress import track

EPS = 0.1

_ROUNDING = 1e-14
"""The share of a squared norm that subtracting in float64 leaves uncertain."""


def solve(problem: Problem, *, eps: float = EPS, bicriteria: bool = False) -> FactorPair:
    """Return W⁻¹∘((W∘A)[:, S] @ X), with X of rank k, or r·k if `bicriteria`.

    S grows until the squared loss is within 1 + `eps` of that of the truncated SVD.
    """
    rank = inner_rank(problem) if bicriteria else problem.rank
    tiled = repaired(problem.reweighted())
    matrix, scale = double(tiled.rows(slice(None))), tiled.divisor or 1.0
    indices, coordinates = _select(matrix, rank, eps, problem)
    # The chosen columns of B are Q @ R, and the best fit in their span is Q @ (QᵀB)_k.
    u, s, vh = linalg.svd(coordinates, full_matrices=False)
    root = (s[:rank] * scale).sqrt()
    mix = torch.linalg.solve_triangular(coordinates[:, indices], u[:, :rank] * root, upper=True)
    # A matrix of lower rank than asked has fewer than k columns worth choosing.
    missing = rank - len(root)
    mix, right = pad(mix, (0, missing)), pad(root[:, None] * vh[:rank], (0, 0, 0, missing))
    left = matrix.index_select(1, indices) @ mix
    place = problem.matrix.device, problem.matrix.dtype
    subset = Subset(indices.to(problem.matrix.device), mix / scale)
    return FactorPair(left.to(*place), right.to(*place), problem.weights, subset=subset)


def _select(matrix: Tensor, rank: int, eps: float, problem: Problem) -> tuple[Tensor, Tensor]:
    """Add, each time, the column of B whose new direction covers the most of B's best rank-k fit.

    Returns the c indices, and QᵀB of shape (c, d) for the orthonormal basis Q that they give.
    """
    columns = matrix.T.coalesce() if matrix.is_sparse else matrix.T
    energies = row_energies(columns)
    total, tolerance = float(energies.sum()), min(TOLERANCE, eps / 10)
    u, s, _ = truncated_svd(matrix, rank, seed=problem.seed, tolerance=tolerance)
    tail = max(total - float(s.square().sum()), 0) / (1 + tolerance)
    needed = total - (1 + eps) * tail - _ROUNDING * total

    target = u * s
    overlaps, remaining = columns @ target, energies.clone()
    basis, coordinates, chosen = target[:, :0], overlaps[:, :0], []
    for count in track(range(min(matrix.shape)), "columns", problem.progress):
        fresh = remaining > _ROUNDING * energies
        if not fresh.any() or (count >= rank and _kept(coordinates, rank) >= needed):
            break
        best = int(torch.where(fresh, overlaps.square().sum(1) / remaining, -1).argmax())
        direction = columns[best].to_dense()
        for _ in range(2):  # One pass of Gram-Schmidt leaves rounding behind.
            direction = direction - basis @ (basis.T @ direction)
        direction = (direction / direction.norm())[:, None]
        along = columns @ direction
        overlaps -= along @ (direction.T @ target)
        remaining -= along[:, 0].square()
        remaining[best] = 0
        basis, coordinates = torch.cat([basis, direction], 1), torch.cat([coordinates, along], 1)
        chosen.append(best)
    return torch.tensor(chosen, dtype=torch.int64, device=matrix.device), coordinates.T


def _kept(coordinates: Tensor, rank: int) -> float:
    return float(linalg.eigvalsh(coordinates.T @ coordinates)[-rank:].sum())
