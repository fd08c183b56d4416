"""One way to store a matrix, in terms that name no form."""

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

    @property
    def packed(self) -> bool:
        return bool(self.bits or self.bands)

    def grids(self, shape: tuple[int, int]) -> list[tuple[tuple[int, int], Grid]]:
        """Return the shape and the grid of each rounded matrix that stands for one of `shape`."""
        shapes = [shape] if self.rank is None else [(shape[0], self.rank), (self.rank, shape[1])]
        pairs = zip(shapes, self.bits, strict=True)
        return [(own, Grid.for_width(own[1], bits, self.group)) for own, bits in pairs]


DENSE = Choice()
