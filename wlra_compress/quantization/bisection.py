"""Bisection, for the least step, price or size that meets a limit."""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


def bisect(
    attempt: Callable[[float], T | None],
    low: float,
    high: float,
    halvings: Iterable[int],
    geometric: bool = False,
) -> tuple[float, float, T | None]:
    """Narrow the range from `low` to `high` in which `attempt` begins to succeed.

    Args:
        attempt: Returns a true result for large values, and None or False for small ones.
        low: The lower end, which is not tried.
        high: The upper end, which is not tried.
        halvings: One item for each attempt: a range, or a progress bar over one.
        geometric: Whether to halve the ratio of the ends, and not their difference.

    Returns:
        The new ends, and the result at the upper one, or None if no attempt succeeded.
    """
    found = None
    for _ in halvings:
        middle = math.sqrt(low * high) if geometric else (low + high) / 2
        if result := attempt(middle):
            high, found = middle, result
        else:
            low = middle
    return low, high, found


def geometric_halvings(low: float, high: float, ratio: float) -> range:
    """Return the halvings that bring `high` to within `ratio` times `low`."""
    return range(math.ceil(math.log2(max(1.0, math.log(high / low) / math.log(ratio)))))
