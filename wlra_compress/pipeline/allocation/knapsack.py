"""Picks one candidate for each site within a limit. It sees only costs and errors."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from wlra_compress.layers.forms.form import Form


class Priced(Protocol):
    """Anything with a cost and an error, such as a form's bytes or an operator's time."""

    @property
    def cost(self) -> float: ...

    @property
    def error(self) -> float: ...


P = TypeVar("P", bound=Priced)
Key = TypeVar("Key")


class Candidate(NamedTuple):
    form: Form
    cost: int
    error: float
    step: float | None = None
    """The step of its quantizer, if it is entropy-coded."""


Lists: TypeAlias = Mapping[str, Sequence[Candidate]]
"""Each site's candidates, by rising cost."""


def frontier(candidates: Iterable[P]) -> list[P]:
    """Keep, by rising cost, each candidate that no cheaper one beats."""
    kept: list[P] = []
    for candidate in sorted(candidates, key=lambda each: (each.cost, each.error)):
        if candidate.error < (kept[-1].error if kept else math.inf):
            kept.append(candidate)
    return kept


def pick_uniformly(lists: Lists, limit: int) -> dict[str, Candidate]:
    """Give each site the same share of its highest cost."""
    costs = {name: [each.cost for each in listed] for name, listed in lists.items()}

    def picks(share: float) -> dict[str, Candidate]:
        ends = {name: bisect_right(c, share * c[-1] + 1e-6) for name, c in costs.items()}
        return {name: lists[name][max(0, end - 1)] for name, end in ends.items()}

    def total(share: float) -> int:
        return sum(pick.cost for pick in picks(share).values())

    shares = sorted({0.0} | {cost / max(1, c[-1]) for c in costs.values() for cost in c})
    return picks(shares[bisect_right(shares, limit, key=total) - 1])


def pick_by_error(lists: Lists, limit: int) -> dict[str, Candidate]:
    """Start from the cheapest, and take the steps that remove the most error for their cost."""
    picks = {name: listed[0] for name, listed in lists.items()}
    spare = limit - sum(pick.cost for pick in picks.values())
    # A step that does not fit ends a round. Smaller steps may fit in the next.
    while steps := _best_steps(
        {n: [c for c in lists[n] if 0 <= c.cost - picks[n].cost <= spare] for n in lists}
    ):
        for name, start, end in steps:
            if picks[name] is start:
                if end.cost - start.cost > spare:
                    break
                picks[name], spare = end, spare - (end.cost - start.cost)
    return picks


def pick_at_one_price(lists: Lists, limit: int) -> dict[str, Candidate]:
    """Do `pick_by_error` for sizes that can still be stretched to fill the limit.

    If one site takes most of it, a step of that site which does not fit would leave the others far
    more than they can use well. That remainder then stays unspent.
    """
    picks = pick_by_error(lists, limit)
    if 2 * max(pick.cost for pick in picks.values()) <= limit:
        return picks
    for priced in picks_at_each_price(lists):
        if sum(pick.cost for pick in priced.values()) > limit:
            break
        picks = priced
    return picks


def picks_at_each_price(lists: Mapping[Key, Sequence[P]]) -> Iterator[dict[Key, P]]:
    """Yield the best picks as the price of error rises, from the cheapest up.

    Each of the `lists` is a `frontier`. Each item differs from the one before in one pick.
    """
    yield (picks := {name: listed[0] for name, listed in lists.items()})
    for name, _, end in _best_steps(lists):
        yield (picks := picks | {name: end})


def _best_steps(lists: Mapping[Key, Sequence[P]]) -> list[tuple[Key, P, P]]:
    """List the steps along each site's lower convex hull of (cost, error), the steepest first."""
    steps = [(name, *step) for name in lists for step in pairwise(_lower_hull(lists[name]))]
    return sorted(steps, key=lambda step: -_gain(step[1], step[2]))


def _gain(start: Priced, end: Priced) -> float:
    return (start.error - end.error) / (end.cost - start.cost)


def _lower_hull(points: Sequence[P]) -> list[P]:
    hull: list[P] = []
    for point in points:
        while len(hull) > 1 and _gain(hull[-2], hull[-1]) < _gain(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull
