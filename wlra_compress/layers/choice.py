"""One way to store a matrix, in terms that name no form."""

import math
from typing import NamedTuple

from wlra_compress.rounding.grid import Grid

GROUPS = (64, 256)
"""The numbers of neighbouring inputs that may share a scale. Stock kernels take both."""


class Choice(NamedTuple):
    """The sizes of a stored matrix. With none given, it is dense."""

    rank: int | None = None
    weight_rank: int = 0
    """The rank of the weights W that are stored beside the factors, if any are."""
    bits: tuple[int, ...] = ()
    """The width of a rounded matrix, or those of its left and its right factor."""
    group: int = GROUPS[0]
    bands: tuple[tuple[int, "Choice"], ...] = ()
    """For a table, from its most important rows down: how many rows, and how they are stored."""
    taps: int = 1
    """Above 1, the factors are separable: the left one spans this many columns of the kernel."""

    @property
    def packed(self) -> bool:
        return bool(self.bits or self.bands)

    def shapes(self, shape: tuple[int, int]) -> list[tuple[int, int]]:
        """Return those of the matrix of `shape`, or of its left and its right factor."""
        if self.rank is None:
            return [shape]
        return [(shape[0], self.rank * self.taps), (self.rank, shape[1] // self.taps)]

    def multiply_adds(self, shape: tuple[int, int], stretch: float = 1, groups: int = 1) -> float:
        """Count the arithmetic of a row. A right factor has `groups` rows for it, or `stretch`."""
        if self.bands:
            return sum(own.multiply_adds((rows, shape[1])) for rows, own in self.bands)
        left, *right = map(math.prod, self.shapes(shape))
        scaling = self.weight_rank * sum(shape)
        return left + sum(right) * (stretch if self.taps > 1 else groups) + scaling

    def grids(self, shape: tuple[int, int]) -> list[tuple[tuple[int, int], Grid]]:
        """Return the shape and the grid of each rounded matrix that stands for one of `shape`."""
        pairs = zip(self.shapes(shape), self.bits, strict=True)
        return [(own, Grid.for_width(own[1], bits, self.group)) for own, bits in pairs]


DENSE = Choice()
