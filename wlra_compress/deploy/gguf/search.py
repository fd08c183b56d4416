"""Error feedback that chooses each group's scale as it goes.

`quantization/feedback.py` fixes all scales first. Here a tile is one group of columns, of a band of
rows. It takes the errors of the tiles to its right and below it. Each of its rows is then rounded
with feedback at several scales, and keeps the one of least loss. Rows of one band do not make up
for each other, which is what lets them choose alone.
"""

from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.lowrank.gram import damped_root
from wlra_compress.quantization.feedback import block_ldl, diagonal_blocks
from wlra_compress.quantization.weighting import LEAST_DAMPING, Weighting, reordered

if TYPE_CHECKING:
    from wlra_compress.deploy.gguf.types import BlockType

_BANDS = 12
"""Twice as many would gain about 1%, and take more operations."""
_ROWS_AT_ONCE, _DEVICE_ROWS_AT_ONCE = 1024, 2**15
"""Independent rows are quantized so many at a time, to fit a CPU's cache or to keep a GPU busy."""
_SAMPLED_ROWS = 24


class Quantized(NamedTuple):
    """An entry is its level times its group's scale, plus its group's offset."""

    levels: Tensor
    scales: Tensor
    offsets: Tensor


def grouped(columns: Weighting, group: int) -> Weighting:
    """Reorder `columns` so that each `group` of neighbours stays together, the heaviest last."""
    if columns.root.ndim == 2 and not (columns.order.view(-1, group) // group).diff().any():
        return columns
    root = columns.dense()
    covariance = root @ root.T
    variances = covariance.diagonal().view(-1, group)
    groups = variances.sum(1).argsort(stable=True)
    order = (groups[:, None] * group + variances[groups].argsort(dim=1, stable=True)).flatten()
    return Weighting(damped_root(reordered(covariance, order, order), LEAST_DAMPING, True), order)


def quantize(
    matrix: Tensor, units: Tensor, kind: "BlockType", rows: Weighting, columns: Weighting
) -> Quantized:
    """Return the (n, d) levels of `matrix` in a `kind`, and the (n, groups) scales and offsets.

    `units` are from `kind.units`. `rows` and `columns` weight the error on either side.
    """
    columns = grouped(columns, kind.group)
    groups = columns.order[:: kind.group] // kind.group
    block_roots, leftward = block_ldl(columns.root, kind.group)
    if rows.diagonal:
        step = _ROWS_AT_ONCE if matrix.is_cpu else _DEVICE_ROWS_AT_ONCE
        parts = [
            _sweep(
                part[None, :, columns.order],
                unit[None, :, groups],
                kind,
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
        found = _sweep(*given, kind, block_roots, leftward, block_ldl(root, height)[1])
        levels, scales, offsets = (each[rows.order.argsort()] for each in found)
    places = groups.argsort()
    return Quantized(columns.unsorted(levels), scales[:, places], offsets[:, places])


def estimate_loss(matrix: Tensor, kind: "BlockType", rows: Weighting, columns: Weighting) -> float:
    """Predict the loss of `quantize` with these arguments, from a sample of the rows.

    Feedback runs only within groups. The errors between groups are taken to cancel.
    """
    columns, group = grouped(columns, kind.group), kind.group
    energies = torch.linalg.vector_norm(matrix, dim=1).square()
    shares = (rows.pivots * energies).cumsum(0)
    if not shares[-1] > 0:
        return 0.0
    marks = (torch.arange(_SAMPLED_ROWS).to(shares) + 0.5) * (shares[-1] / _SAMPLED_ROWS)
    sample = matrix[picked := torch.searchsorted(shares, marks)]
    units = kind.units(sample)[:, columns.order[::group] // group].transpose(0, 1)
    targets = sample.T[columns.order].unflatten(0, (-1, group))
    losses = _search(targets, units, kind, diagonal_blocks(columns.root, group))[1].sum(0)
    return float((losses / energies[picked]).mean() * shares[-1])


def _sweep(
    values: Tensor,
    units: Tensor,
    kind: "BlockType",
    block_roots: Tensor,
    leftward: Tensor,
    upward: Tensor | None,
) -> Quantized:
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
        found = _search(targets, units[i, :, j], kind, block_roots[j])[0]
        levels[i, j], scales[i, j], offsets[i, j] = found
        error = original - found.levels * found.scales[:, None] - found.offsets[:, None]
        errors[i, j], passed[j, :, i] = error, error + from_right
    return Quantized(*(each.mT.flatten(0, 1) for each in (levels.flatten(1, 2), scales, offsets)))


def _search(
    targets: Tensor, units: Tensor, kind: "BlockType", block_roots: Tensor
) -> tuple[Quantized, Tensor]:
    """Round (tiles, group, rows) `targets` under `block_roots`. Return each row's loss too."""
    low, high = targets.amin(1, keepdim=True), targets.amax(1, keepdim=True)
    scales, offsets = kind.candidates(low, high, units[:, None])
    # (group, tiles, candidates, rows), in steps of each candidate.
    steps = (targets.transpose(0, 1).contiguous()[:, :, None] - offsets).div_(scales)
    # As in GPTQ, the inverse of the root passes on each entry's own rounding error.
    roots = block_roots.diagonal(0, 1, 2)
    shares = torch.linalg.solve_triangular(block_roots, roots.diag_embed(), upper=False, left=False)
    shares, pivots = shares.permute(1, 2, 0)[..., None, None], roots.T.square()[..., None, None]
    losses = torch.zeros_like(scales)
    for j in reversed(range(kind.group)):
        excess = kind.nearest(entries := steps[j]).sub_(entries)
        steps[:j].addcmul_(shares[j, :j], excess)
        losses.addcmul_(excess.square_(), pivots[j])
    least, best = losses.mul_(scales.square()).min(1, keepdim=True)
    levels = kind.nearest(steps.take_along_dim(best[None], 2)[:, :, 0]).transpose(0, 1)
    return Quantized(levels, *(each.gather(1, best)[:, 0] for each in (scales, offsets))), least[
        :, 0
    ]
