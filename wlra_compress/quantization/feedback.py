"""Rounding with error feedback: each entry makes up for the errors of those rounded before it.

In L_Gᵀ·E·L_C, with lower triangular L, entry (i, j) of the error E is joined only by entries
below it and to its right. Rounding from the last entry to the first can therefore cancel all but
each entry's own error. With G = I this is the method of GPTQ, and with both sides that of YAQA.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.kernels import jobs, library
from wlra_compress.quantization.weighting import Weighting, reordered
from wlra_compress.quantization.wide import WideWeighting

Nearest: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""Rounds values to a codec's nearest levels, given a number for each, such as its scale."""

_TILE = jobs.TILE
_STEPS = 512
"""On a GPU each step costs launches, so a longer side is rounded several entries at a time."""
_CHECK = 4
"""One iteration in so many checks for the end."""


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

        def errors(places: Tensor, part: Weighting, carried: Tensor) -> Tensor:
            targets = (values := matrix[:, places]) - part.unweigh(carried)
            return round_with_feedback(targets, scales[:, places], nearest, rows, part) - values

        return matrix + columns.sweep(matrix, errors)
    if rows.diagonal and columns.diagonal:
        return nearest(matrix, scales)
    if columns.diagonal:
        return round_with_feedback(matrix.T, scales.T, nearest, columns, rows).T
    if rows.diagonal:
        values, steps = (part.T[columns.order].contiguous() for part in (matrix, scales))
        return columns.unsorted(_by_columns(values, steps, nearest, _feedback(columns)).T)
    values, steps = (reordered(part, rows.order, columns.order) for part in (matrix, scales))
    rounded = _by_wavefronts(values, steps, nearest, rows, columns)
    return columns.unsorted(rows.unsorted(rounded.T).T)


def diagonal_blocks(root: Tensor, size: int) -> Tensor:
    return _Tiles.cut(root, size, size).diagonal().permute(2, 0, 1)


def block_ldl(root: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Write the (k, k) L as U·B for its diagonal blocks B. Return B, and U as (blocks, k, size)."""
    blocks, strips = diagonal_blocks(root, size), root.unflatten(1, (-1, size)).transpose(0, 1)
    shares = torch.linalg.solve_triangular(blocks, strips, upper=False, left=False)
    return blocks, shares.contiguous()


def _feedback(side: Weighting, padding: int = 0, together: int = 1) -> Tensor:
    """Entry (i, j) is the share of the error at index i that index j makes up for.

    Indices that are rounded `together` do not make up for each other, as in a block LDL.
    """
    root = side.root
    if padding:
        root = F.pad(root, (0, padding, 0, padding))
        root.diagonal()[-padding:].fill_(1)
    if together == 1:
        return (root / root.diagonal()).tril_(-1)
    return block_ldl(root, together)[1].transpose(0, 1).flatten(1).tril_(-1)


def _together(length: int, device: torch.device) -> int:
    return 1 if device.type == "cpu" else min(_TILE, 1 << ((length - 1) // _STEPS).bit_length())


def _by_columns(values: Tensor, scales: Tensor, nearest: Nearest, feedback: Tensor) -> Tensor:
    """Round a column at a time. `values`, `scales` and the result are transposed, (d, n)."""
    errors = torch.zeros_like(values)
    for stop in range(len(values), 0, -_TILE):
        start = max(0, stop - _TILE)
        targets = values[start:stop].addmm(feedback[stop:, start:stop].T, errors[stop:])
        for j in reversed(range(start, stop)):
            target = targets[j - start].addmv(errors[j + 1 : stop].T, feedback[j + 1 : stop, j])
            torch.sub(values[j], nearest(target, scales[j]), out=errors[j])
    return values - errors


def _by_wavefronts(
    matrix: Tensor, scales: Tensor, nearest: Nearest, rows: Weighting, columns: Weighting
) -> Tensor:
    """Round an anti-diagonal of tiles at a time, since those do not depend on each other."""
    n, d = matrix.shape
    height, width = min(n, _TILE), min(d, _TILE)
    below, beside = -n % height, -d % width
    values = F.pad(matrix, (0, beside, 0, below))
    scales = F.pad(scales, (0, beside, 0, below), value=1.0)
    tall, wide = _together(n, matrix.device), _together(d, matrix.device)
    upward, leftward = _feedback(rows, below, tall), _feedback(columns, beside, wide)
    # An entry passes up its own error, and what it was passed from the right.
    errors, passed = torch.zeros_like(values), torch.zeros_like(values)
    down, across = len(values) // height, values.shape[1] // width
    diagonals = height // tall + width // wide - 1
    for wave in reversed(range(down + across - 1)):
        i = torch.arange(max(0, wave - across + 1), min(down, wave + 1), device=values.device)
        j = wave - i
        tiles = _Tiles(i, j, height, width)
        sums = tiles.sums(errors, passed, upward, leftward)
        parts = torch.stack([tiles.of(values)[i, j], tiles.of(scales)[i, j], *sums])
        within_tiles = (
            _Tiles.cut(upward, height, height)[i, i],
            _Tiles.cut(leftward, width, width)[j, j],
        )
        found = _round_tiles(parts, nearest, *within_tiles, diagonals)
        tiles.of(errors)[i, j], tiles.of(passed)[i, j] = found
    return (values - errors)[:n, :d]


class _Tiles(NamedTuple):
    """The tiles at rows `i` and columns `j` of tiles."""

    i: Tensor
    j: Tensor
    height: int
    width: int

    @staticmethod
    def cut(matrix: Tensor, height: int, width: int) -> Tensor:
        """View `matrix` as (down, across, height, width)."""
        return matrix.unflatten(1, (-1, width)).unflatten(0, (-1, height)).transpose(1, 2)

    def of(self, matrix: Tensor) -> Tensor:
        return self.cut(matrix, self.height, self.width)

    def sums(
        self, errors: Tensor, passed: Tensor, upward: Tensor, leftward: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return what the finished tiles pass to these: from the right, and from below."""
        i, j, h, w = self
        if not errors.is_cpu:
            # The unfinished tiles are zeros. Multiplying by them too takes far fewer launches.
            rows, columns = errors.unflatten(0, (-1, h))[i], passed.unflatten(1, (-1, w))[:, j]
            left, up = leftward.unflatten(1, (-1, w))[:, j], upward.unflatten(1, (-1, h))[:, i]
            return rows @ left.transpose(0, 1), up.permute(1, 2, 0) @ columns.transpose(0, 1)
        pairs = zip(i.tolist(), j.tolist(), strict=True)
        spans = [(slice(a * h, a * h + h), slice(b * w, b * w + w)) for a, b in pairs]
        from_right = [errors[r, c.stop :] @ leftward[c.stop :, c] for r, c in spans]
        from_below = [upward[r.stop :, r].T @ passed[r.stop :, c] for r, c in spans]
        return torch.stack(from_right), torch.stack(from_below)


def _round_tiles(
    parts: Tensor, nearest: Nearest, upward: Tensor, leftward: Tensor, diagonals: int
) -> tuple[Tensor, Tensor]:
    """Round tiles side by side. `parts` is (4, tiles, height, width), as the caller stacks it.

    Return their errors, and what they pass up. Each iteration rounds all entries for the errors of
    the last. That settles at least one more of the `diagonals`, and usually many.
    """
    _, count, height, width = parts.shape
    is_known = isinstance(nearest, Levels) and parts.is_cpu and parts.dtype == torch.float32
    if is_known and library.state.is_on:
        squares = [_as_squares(each) for each in (*parts, upward, leftward)]
        sizes = count, height, width, nearest.half, *library.team()  # type: ignore[attr-defined]
        job = jobs.Rounding._make((*map(Tensor.data_ptr, squares), *sizes))
        library.state.functions["feedback.round_tiles"](jobs.packed(job))
        return squares[0][:, :height, :width], squares[2][:, :height, :width]
    values, scales, from_right, from_below = parts
    start, identity = values + from_below, torch.eye(height, dtype=parts.dtype, device=parts.device)
    # A target is start + (I + upwardᵀ)·sideways + upwardᵀ·errors, which is one product.
    mixing = torch.cat([upward.mT + identity, upward.mT], 2)
    state = torch.cat([from_right, torch.zeros_like(values)], 1)
    sideways, errors = state.chunk(2, 1)
    for used in range(1, diagonals + 1):
        before = None if used % _CHECK else errors.clone()
        torch.sub(values, nearest(start.baddbmm(mixing, state), scales), out=errors)
        torch.baddbmm(from_right, errors, leftward, out=sideways)
        if before is not None and torch.equal(before, errors):
            break
    return errors, errors + sideways


def _as_squares(tiles: Tensor) -> Tensor:
    below, beside = (_TILE - size for size in tiles.shape[1:])
    return (F.pad(tiles, (0, beside, 0, below)) if below or beside else tiles).float().contiguous()
