"""One way to store a matrix, in terms that name no form."""

from typing import NamedTuple


class Choice(NamedTuple):
    """The sizes of a stored matrix. With none given, it is dense."""

    rank: int | None = None
    weight_rank: int = 0
    """The rank of the weights W that are stored beside the factors, if any are."""


DENSE = Choice()
