"""Rounding with error feedback: each entry makes up for the errors of those rounded before it.

In L_Gᵀ·E·L_C, with lower triangular L, entry (i, j) of the error E is joined only by entries
below it and to its right. Rounding from the last entry to the first can therefore cancel all but
each entry's own error. With G = I this is the method of GPTQ, and with both sides that of YAQA.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.kernels import library
from wlra_compress.quantization.weighting import Weighting, reordered
from wlra_compress.quantization.wide import WideWeighting

Nearest: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""Rounds values to a codec's nearest levels, given a number for each, such as its scale."""

_TILE = 64
_TILES = struct.Struct("Pq" * 3 + "4qPq")


@dataclass(frozen=True)
class Levels:
    """A `Nearest` that the compiled kernel knows too."""

    half: int
    """Half of the levels of a grid. With 0 they are the integers, and the scales shrink values."""

    def __call__(self, values: Tensor, scales: Tensor) -> Tensor:
        if not self.half:
            return (values * scales).round_()
        return (values / scales).floor_().clamp_(-self.half, self.half - 1).add_(0.5).mul_(scales)


def round_with_feedback(
    matrix: Tensor, scales: Tensor, nearest: Nearest, rows: Weighting, columns: Weighting
) -> Tensor:
    """Round the (n, d) `matrix` by `nearest`, which takes each entry with its one of `scales`."""
    if isinstance(columns, WideWeighting):

        def errors(places: Tensor, own: Weighting, carried: Tensor) -> Tensor:
            targets = (values := matrix[:, places]) - own.unweigh(carried)
            return round_with_feedback(targets, scales[:, places], nearest, rows, own) - values

        return matrix + columns.sweep(matrix, errors)
    if rows.diagonal and columns.diagonal:
        return nearest(matrix, scales)
    if columns.diagonal:
        return round_with_feedback(matrix.T, scales.T, nearest, columns, rows).T
    if rows.diagonal:
        values, steps = (part.T[columns.order].contiguous() for part in (matrix, scales))
        return columns.unsorted(_by_columns(values, steps, nearest, _feedback(columns)).T)
    values, steps = (reordered(part, rows.order, columns.order) for part in (matrix, scales))
    rounded = _by_wavefronts(values, steps, nearest, _feedback(rows), _feedback(columns))
    return columns.unsorted(rows.unsorted(rounded.T).T)


def _feedback(side: Weighting) -> Tensor:
    """Entry (i, j) is the share of the error at index i that index j makes up for."""
    return (side.root / side.root.diagonal()).tril_(-1)


def _by_columns(values: Tensor, scales: Tensor, nearest: Nearest, feedback: Tensor) -> Tensor:
    """Round a column at a time. `values`, `scales` and the result are transposed, (d, n)."""
    errors = torch.zeros_like(values)
    for stop in range(len(values), 0, -_TILE):
        start = max(0, stop - _TILE)
        targets = values[start:stop].addmm(feedback[stop:, start:stop].T, errors[stop:])
        for j in reversed(range(start, stop)):
            target = targets[j - start].addmv(errors[j + 1 : stop].T, feedback[j + 1 : stop, j])
            errors[j] = values[j] - nearest(target, scales[j])
    return values - errors


def _by_wavefronts(
    matrix: Tensor, scales: Tensor, nearest: Nearest, upward: Tensor, leftward: Tensor
) -> Tensor:
    """Round an anti-diagonal of tiles at a time, since those do not depend on each other."""
    n, d = matrix.shape
    height, width = min(n, _TILE), min(d, _TILE)
    below, beside = -n % height, -d % width
    values = F.pad(matrix, (0, beside, 0, below))
    scales = F.pad(scales, (0, beside, 0, below), value=1.0)
    upward = F.pad(upward, (0, below, 0, below)) if below else upward
    leftward = F.pad(leftward, (0, beside, 0, beside)) if beside else leftward
    # An entry passes up its own error, and what it was passed from the right.
    errors, passed = torch.zeros_like(values), torch.zeros_like(values)
    down, across = len(values) // height, values.shape[1] // width
    for wave in reversed(range(down + across - 1)):
        tiles = [
            (slice(i * height, (i + 1) * height), slice((wave - i) * width, (wave - i + 1) * width))
            for i in range(max(0, wave - across + 1), min(down, wave + 1))
        ]
        from_right = [errors[r, c.stop :] @ leftward[c.stop :, c] for r, c in tiles]
        from_below = [upward[r.stop :, r].T @ passed[r.stop :, c] for r, c in tiles]
        inside = [values[tile] for tile in tiles], [scales[tile] for tile in tiles]
        results = _round_tiles(
            torch.stack([torch.stack(part) for part in (*inside, from_right, from_below)]),
            nearest,
            torch.stack([upward[r, r] for r, _ in tiles]),
            torch.stack([leftward[c, c] for _, c in tiles]),
        )
        for tile, error, onward in zip(tiles, *results, strict=True):
            errors[tile], passed[tile] = error, onward
    return (values - errors)[:n, :d]


def _round_tiles(
    parts: Tensor, nearest: Nearest, upward: Tensor, leftward: Tensor
) -> tuple[Tensor, Tensor]:
    """Round tiles side by side. `parts` is (4, tiles, height, width), as the caller stacks it."""
    _, count, height, width = parts.shape
    known = isinstance(nearest, Levels) and parts.is_cpu and parts.dtype == torch.float32
    if known and library.state.index >= 0:
        arrays = [each.contiguous().float() for each in (parts, upward, leftward)]
        fields = [number for each in arrays for number in (each.data_ptr(), each.numel())]
        team = library.state.parallel, torch.get_num_threads()
        tiles = _TILES.pack(*fields, count, height, width, nearest.half, *team)  # type: ignore[attr-defined]
        if not library.state.functions.wlra_round(tiles):
            return arrays[0][0], arrays[0][2]
        raise ValueError(f"the kernel refuses tiles of shape {tuple(parts.shape)}")
    # With the columns reversed, the waves inside a tile are diagonals, which are views.
    parts, upward, leftward = (
        parts.flip(3),
        upward.mT.contiguous(),
        leftward.mT.flip(1, 2).contiguous(),
    )
    errors, passed = parts.new_zeros(count, height, width), parts.new_zeros(count, width, height)
    for offset in range(1 - height, width):
        rows = slice(max(0, -offset), min(height, width - offset))
        columns = slice(rows.start + offset, rows.stop + offset)
        values, scales, from_right, from_below = parts.diagonal(offset, 2, 3)
        from_right = from_right + (errors[:, rows] * leftward[:, columns]).sum(2)
        from_below = from_below + (passed[:, columns] * upward[:, rows]).sum(2)
        error = values - nearest(values + from_right + from_below, scales)
        errors.diagonal(offset, 1, 2).copy_(error)
        passed.diagonal(-offset, 1, 2).copy_(error + from_right)
    return errors.flip(2), passed.mT.flip(2)
