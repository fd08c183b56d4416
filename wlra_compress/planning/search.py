"""Finds the smallest size that is still good enough."""

import math
from collections.abc import Callable
from typing import TypeVar

from wlra_compress.progress import track

T = TypeVar("T")

_RESOLUTION = 1.03


def smallest_passing(
    attempt: Callable[[float], T | None], least: float, progress: bool
) -> T | None:
    """Bisect the shares from `least` to 1, to within 3%, for the smallest where `attempt` succeeds.

    Quality is taken to rise with size. Where it does not, the result still passes, but a
    smaller one may too.
    """
    low, high, best = least, 1.0, None
    steps = math.ceil(math.log2(max(1.0, math.log(1 / least) / math.log(_RESOLUTION))))
    for _ in track(range(steps), "Searching", progress):
        middle = math.sqrt(low * high)
        if (found := attempt(middle)) is None:
            low = middle
        else:
            high, best = middle, found
    if low == least and (found := attempt(least)) is not None:
        return found
    return best
