"""Spends a budget. It sees each site's choices only as costs and errors, by rising cost."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

Key = TypeVar("Key")
Item = TypeVar("Item")


class _Point(NamedTuple):
    place: int
    cost: int
    error: float


def frontier(menu: Mapping[Item, tuple[int, float]]) -> dict[Item, tuple[int, float]]:
    """Keep, by rising cost, each (cost, error) that no cheaper one beats."""
    kept, least = {}, math.inf
    for item, (cost, error) in sorted(menu.items(), key=lambda pair: pair[1]):
        if error < least:
            kept[item], least = (cost, error), error
    return kept


def allocate(
    menus: Mapping[Key, Mapping[Item, tuple[int, float]]], budget: int, rule: str
) -> dict[Key, Item]:
    """Pick from each site's `frontier`, by "error" or as a "uniform" share."""
    costs = {key: [cost for cost, _ in menu.values()] for key, menu in menus.items()}
    errors = {key: [error for _, error in menu.values()] for key, menu in menus.items()}
    uniform = rule == "uniform"
    picks = (
        allocate_uniformly(costs, budget) if uniform else allocate_by_error(costs, errors, budget)
    )
    return {key: list(menus[key])[index] for key, index in picks.items()}


def allocate_uniformly(costs: Mapping[Key, Sequence[int]], budget: int) -> dict[Key, int]:
    """Give each site the same share of its highest cost. Return the index of each choice."""

    def picks(share: float) -> dict[Key, int]:
        return {
            key: max(0, bisect_right(own, share * own[-1] + 1e-6) - 1) for key, own in costs.items()
        }

    def total(share: float) -> int:
        return sum(costs[key][index] for key, index in picks(share).items())

    shares = sorted({0.0} | {cost / max(1, own[-1]) for own in costs.values() for cost in own})
    return picks(shares[bisect_right(shares, budget, key=total) - 1])


def allocate_by_error(
    costs: Mapping[Key, Sequence[int]], errors: Mapping[Key, Sequence[float]], budget: int
) -> dict[Key, int]:
    """Buy what removes the most error for its cost. Return the index of each site's choice.

    The best buys of a site lie on the lower convex hull of its (cost, error) points.
    """
    points = {key: [*map(_Point, range(len(own)), own, errors[key])] for key, own in costs.items()}
    chosen = {key: options[0] for key, options in points.items()}
    spare = budget - sum(point.cost for point in chosen.values())
    while True:
        # A step that does not fit ends its site's hull. Smaller steps may fit next time round.
        steps = [
            (key, start, end)
            for key, options in points.items()
            for start, end in pairwise(
                _lower_hull([p for p in options if 0 <= p.cost - chosen[key].cost <= spare])
            )
        ]
        if not steps:
            return {key: point.place for key, point in chosen.items()}
        for key, start, end in sorted(steps, key=lambda step: -_gain(step[1], step[2])):
            if chosen[key] is start:
                if end.cost - start.cost > spare:
                    break
                chosen[key], spare = end, spare - (end.cost - start.cost)


def best_buys(
    costs: Mapping[Key, Sequence[int]], errors: Mapping[Key, Sequence[float]]
) -> Iterator[dict[Key, int]]:
    """Yield the index of each site's choice as the price of error rises, from the cheapest up."""
    hulls = {
        key: _lower_hull([*map(_Point, range(len(own)), own, errors[key])])
        for key, own in costs.items()
    }
    steps = [(key, start, end) for key, hull in hulls.items() for start, end in pairwise(hull)]
    picks = dict.fromkeys(costs, 0)
    yield picks
    for key, _, end in sorted(steps, key=lambda step: -_gain(step[1], step[2])):
        picks = picks | {key: end.place}
        yield picks


def _gain(start: _Point, end: _Point) -> float:
    return (start.error - end.error) / (end.cost - start.cost)


def _lower_hull(points: list[_Point]) -> list[_Point]:
    hull: list[_Point] = []
    for point in points:
        while len(hull) > 1 and _gain(hull[-2], hull[-1]) < _gain(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull
