"""Error feedback that chooses each group's scale as it goes.

`quantization/feedback.py` fixes all scales first. Here a tile is one group of columns, of a band of
rows. It takes the errors of the tiles to its right and below it. Each of its rows is then rounded
with feedback at several scales, and keeps the one of least loss. Rows of one band do not make up
for each other, which is what lets them choose alone.
"""

from typing import NamedTuple, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.lowrank.gram import damped_root
from wlra_compress.quantization.feedback import block_ldl, diagonal_blocks
from wlra_compress.quantization.weighting import LEAST_DAMPING, Weighting, reordered

_BANDS = 12
"""Twice as many would gain about 1%, and take more operations."""
_ROWS_AT_ONCE, _DEVICE_ROWS_AT_ONCE = 1024, 2**15
"""Of a matrix whose rows are independent: as fit a CPU's cache, and as keep launches few."""
_SAMPLED_ROWS = 24


class Scheme(Protocol):
    """What the search needs of a `BlockType`."""

    @property
    def group(self) -> int: ...

    def units(self, matrix: Tensor) -> Tensor: ...

    def candidates(self, low: Tensor, high: Tensor, units: Tensor) -> tuple[Tensor, Tensor]: ...

    def nearest(self, values: Tensor) -> Tensor: ...


class Rounded(NamedTuple):
    levels: Tensor
    scales: Tensor
    offsets: Tensor


def grouped(columns: Weighting, group: int) -> Weighting:
    """Factor the covariance anew, in an order that keeps each group together, the heaviest last."""
    if columns.root.ndim == 2 and not (columns.order.view(-1, group) // group).diff().any():
        return columns
    root = columns.dense()
    covariance = root @ root.T
    variances = covariance.diagonal().view(-1, group)
    groups = variances.sum(1).argsort(stable=True)
    order = (groups[:, None] * group + variances[groups].argsort(dim=1, stable=True)).flatten()
    return Weighting(damped_root(reordered(covariance, order, order), LEAST_DAMPING, True), order)


def quantize(
    matrix: Tensor, units: Tensor, scheme: Scheme, rows: Weighting, columns: Weighting
) -> Rounded:
    """Return the (n, d) levels, and the (n, groups) scales and offsets."""
    columns = grouped(columns, scheme.group)
    groups = columns.order[:: scheme.group] // scheme.group
    block_roots, leftward = block_ldl(columns.root, scheme.group)
    if rows.diagonal:
        step = _ROWS_AT_ONCE if matrix.is_cpu else _DEVICE_ROWS_AT_ONCE
        parts = [
            _sweep(
                part[None, :, columns.order],
                unit[None, :, groups],
                scheme,
                block_roots,
                leftward,
                None,
            )
            for part, unit in zip(matrix.split(step), units.split(step), strict=True)
        ]
        levels, scales, offsets = map(torch.cat, zip(*parts, strict=True))
    else:
        height = -(-len(matrix) // _BANDS)
        padding = -len(matrix) % height
        root = torch.block_diag(rows.root, torch.eye(padding).to(matrix))
        # Repeated rows fill the last band. Nothing passes from them to the others.
        order = F.pad(rows.order, (0, padding)).view(-1, height)
        given = matrix[:, columns.order][order], units[:, groups][order]
        found = _sweep(*given, scheme, block_roots, leftward, block_ldl(root, height)[1])
        levels, scales, offsets = (each[rows.order.argsort()] for each in found)
    places = groups.argsort()
    return Rounded(columns.unsorted(levels), scales[:, places], offsets[:, places])


def estimate_loss(matrix: Tensor, scheme: Scheme, rows: Weighting, columns: Weighting) -> float:
    """Round a sample of the rows, with feedback only within groups. The rest cancels as assumed."""
    columns, group = grouped(columns, scheme.group), scheme.group
    energies = torch.linalg.vector_norm(matrix, dim=1).square()
    shares = (rows.pivots * energies).cumsum(0)
    if not shares[-1] > 0:
        return 0.0
    marks = (torch.arange(_SAMPLED_ROWS).to(shares) + 0.5) * (shares[-1] / _SAMPLED_ROWS)
    sample = matrix[picked := torch.searchsorted(shares, marks)]
    units = scheme.units(sample)[:, columns.order[::group] // group].transpose(0, 1)
    targets = sample.T[columns.order].unflatten(0, (-1, group))
    losses = _search(targets, units, scheme, diagonal_blocks(columns.root, group))[1].sum(0)
    return float((losses / energies[picked]).mean() * shares[-1])


def _sweep(
    values: Tensor,
    units: Tensor,
    scheme: Scheme,
    block_roots: Tensor,
    leftward: Tensor,
    upward: Tensor | None,
) -> Rounded:
    """Round (bands, height, d) `values`, an anti-diagonal of tiles at a time, from the last."""
    (down, height, _), (across, group, _) = values.shape, block_roots.shape
    tiles = values.unflatten(2, (across, group)).permute(0, 2, 3, 1)
    # Each tile is (group, height). It passes up its own error, and what it got from the right.
    errors, passed = (tiles.new_zeros(tiles.shape) for _ in range(2))
    passed = passed.permute(1, 2, 0, 3).contiguous()
    levels = torch.empty_like(errors)
    scales, offsets = values.new_empty(2, down, across, height)
    for wave in reversed(range(down + across - 1)):
        pairs = [(i, wave - i) for i in range(max(0, wave - across + 1), min(down, wave + 1))]
        i, j = torch.tensor(pairs, device=values.device).T
        from_right = torch.stack(
            [leftward[b, (b + 1) * group :].T @ errors[a, b + 1 :].flatten(0, 1) for a, b in pairs]
        )
        targets = (original := tiles[i, j]) + from_right
        if upward is not None:
            targets += torch.stack(
                [passed[b, :, a + 1 :].flatten(1) @ upward[a, (a + 1) * height :] for a, b in pairs]
            )
        found = _search(targets, units[i, :, j], scheme, block_roots[j])[0]
        levels[i, j], scales[i, j], offsets[i, j] = found
        error = original - found.levels * found.scales[:, None] - found.offsets[:, None]
        errors[i, j], passed[j, :, i] = error, error + from_right
    return Rounded(*(each.mT.flatten(0, 1) for each in (levels.flatten(1, 2), scales, offsets)))


def _search(
    targets: Tensor, units: Tensor, scheme: Scheme, block_roots: Tensor
) -> tuple[Rounded, Tensor]:
    """Round (tiles, group, rows) `targets` under `block_roots`. Return each row's loss too."""
    low, high = targets.amin(1, keepdim=True), targets.amax(1, keepdim=True)
    scales, offsets = scheme.candidates(low, high, units[:, None])
    # (group, tiles, candidates, rows), in steps of each candidate.
    steps = (targets.transpose(0, 1).contiguous()[:, :, None] - offsets).div_(scales)
    # As in GPTQ, the inverse of the root passes on each entry's own rounding error.
    roots = block_roots.diagonal(0, 1, 2)
    shares = torch.linalg.solve_triangular(block_roots, roots.diag_embed(), upper=False, left=False)
    shares, pivots = shares.permute(1, 2, 0)[..., None, None], roots.T.square()[..., None, None]
    losses = torch.zeros_like(scales)
    for j in reversed(range(scheme.group)):
        excess = scheme.nearest(entries := steps[j]).sub_(entries)
        steps[:j].addcmul_(shares[j, :j], excess)
        losses.addcmul_(excess.square_(), pivots[j])
    least, best = losses.mul_(scales.square()).min(1, keepdim=True)
    levels = scheme.nearest(steps.take_along_dim(best[None], 2)[:, :, 0]).transpose(0, 1)
    return Rounded(levels, *(each.gather(1, best)[:, 0] for each in (scales, offsets))), least[:, 0]
