"""Bisection, for the least step or price that meets a limit."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

Number = TypeVar("Number", float, Tensor)


def bisect(fits: Callable[[Number], Number], high: Number, width: float, halvings: int) -> Number:
    """Return the least value that `fits`, from above and to within `width` / 2**`halvings`.

    Nothing branches on a value, so tensors can stay on their device and in a compiled graph. Only
    one bound moves, since the compiler of torch 2.6 takes minutes over a search with two.

    Args:
        fits: Is true for large values, and false for small ones.
        high: The upper end, which is not tried. It is the result if nothing else fits.
        width: How far below that the lower end lies, which is not tried either.
        halvings: The number of values to try.
    """
    for _ in range(halvings):
        width /= 2
        high = high - width * fits(high - width)
    return high
