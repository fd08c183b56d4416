"""Spends a budget of stored numbers on ranks."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TypeAlias

Ranks: TypeAlias = dict[str, int | None]
"""The rank of each layer, or None where it stays as it is."""


@dataclass(frozen=True)
class Costs:
    """The numbers that one layer stores, now and at each rank."""

    current: int
    per_rank: int
    fixed: int
    """What any rank costs besides its factors: W, or a bias that is new."""
    multiple: int

    def at(self, rank: int | None) -> int:
        return self.current if rank is None else self.fixed + rank * self.per_rank

    @property
    def choices(self) -> list[int | None]:
        """The ranks that make the layer smaller, then leaving it alone: by rising cost."""
        highest = (self.current - 1 - self.fixed) // self.per_rank
        return [*range(self.multiple, highest + 1, self.multiple), None]


def least_cost(costs: Mapping[str, Costs]) -> int:
    return sum(layer.at(layer.choices[0]) for layer in costs.values())


def allocate_uniformly(costs: Mapping[str, Costs], budget: int) -> Ranks:
    """Give every layer the same share of its size, as large as `budget` allows."""
    prices = {name: [layer.at(rank) for rank in layer.choices] for name, layer in costs.items()}

    def ranks_at(share: float) -> Ranks:
        return {
            name: layer.choices[
                max(0, bisect_right(prices[name], share * layer.current + 1e-6) - 1)
            ]
            for name, layer in costs.items()
        }

    def total(share: float) -> int:
        return sum(costs[name].at(rank) for name, rank in ranks_at(share).items())

    shares = sorted({0.0} | {p / costs[name].current for name in costs for p in prices[name]})
    return ranks_at(shares[bisect_right(shares, budget, key=total) - 1])


def allocate_by_error(
    costs: Mapping[str, Costs], energies: Mapping[str, Sequence[float]], budget: int
) -> Ranks:
    """Buy rank where it removes the most error for each number, until `budget` is spent.

    `energies` are each layer's squared singular values, largest first. Leaving a layer alone
    is one more choice, with no error, and the lower convex hull of (cost, error) shows when it
    beats the highest ranks.
    """
    points: dict[str, list[_Point]] = {}
    for name, layer in costs.items():
        tails = [*reversed([*accumulate(reversed(energies[name]))]), 0.0]
        points[name] = [
            _Point(rank, layer.at(rank), 0.0 if rank is None else tails[rank])
            for rank in layer.choices
        ]
    chosen = {name: options[0] for name, options in points.items()}
    spare = budget - sum(point.cost for point in chosen.values())
    while True:
        # A step that does not fit ends its layer's hull. Smaller steps may fit next time round.
        steps = [
            (name, start, end)
            for name, options in points.items()
            for start, end in pairwise(
                _lower_hull([p for p in options if 0 <= p.cost - chosen[name].cost <= spare])
            )
        ]
        if not steps:
            return {name: point.rank for name, point in chosen.items()}
        for name, start, end in sorted(steps, key=lambda step: -_gain(step[1], step[2])):
            if chosen[name] is start:
                if end.cost - start.cost > spare:
                    break
                chosen[name], spare = end, spare - (end.cost - start.cost)


@dataclass(frozen=True)
class _Point:
    rank: int | None
    cost: int
    error: float


def _gain(start: _Point, end: _Point) -> float:
    return (start.error - end.error) / (end.cost - start.cost)


def _lower_hull(points: list[_Point]) -> list[_Point]:
    hull: list[_Point] = []
    for point in points:
        while len(hull) > 1 and _gain(hull[-2], hull[-1]) < _gain(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull
