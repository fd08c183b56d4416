"""Sums of rowsᵀ·rows, at about half the arithmetic of the plain product."""

from collections.abc import Iterator

from torch import Tensor

_BLOCK = 256


def add_gram_(total: Tensor, rows: Tensor) -> None:
    """Add rowsᵀ·rows to the upper block triangle of `total`."""
    for start, stop in _blocks(total):
        total[start:stop, start:].addmm_(rows[:, start:stop].T, rows[:, start:])


def mirror_(total: Tensor) -> Tensor:
    """Fill in the blocks that `add_gram_` leaves out."""
    for start, stop in _blocks(total):
        total[stop:, start:stop] = total[start:stop, stop:].T
    return total


def _blocks(total: Tensor) -> Iterator[tuple[int, int]]:
    size = max(_BLOCK, len(total) // 8)
    return ((start, start + size) for start in range(0, len(total), size))
