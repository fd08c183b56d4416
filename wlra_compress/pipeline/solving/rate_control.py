"""Rate control: keeps entropy-coded sites to a budget, though only coding tells their sizes.

The plan gives each site a step. Before each block, one factor on the steps of all sites that are
left makes their estimated sizes fill the bytes that are left. A site is coded again, alone, only
if it misses its share by more than those after it can make up for.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

_UNUSED = 0.005
"""The share of the budget that may be left over."""
_LEEWAY = 0.1
"""The share of their bytes that later sites may be made to give up, or to take on."""
_PRIOR = 0.1
"""The share of the budget that is taken to have matched its estimate, before any is coded."""
_OCTAVES = np.linspace(12, -12, 1537)
_TRIES = 16


@dataclass(frozen=True)
class SizeCurve:
    """A site's step in the plan, and its estimated bytes at others."""

    step: float
    steps: list[float]
    """From the coarsest down."""
    sizes: list[float]

    def size_at(self, octaves: np.ndarray) -> np.ndarray:
        """Return the bytes at the plan's step times 2**octaves."""
        return np.interp(-octaves, np.log2(self.step / np.array(self.steps)), self.sizes)


class Allowance(NamedTuple):
    """The bytes that a site is to take, and the step that should give them."""

    step: float
    least: float
    most: float
    rate: SizeCurve
    estimate: float

    def code_within(self, code: Callable[[float], tuple[T, int]]) -> T:
        """Call `code(step)`, which gives a result and its bytes, until those are within bounds."""
        step, tries = self.step, list[tuple[float, int, T]]()
        finest, coarsest = self.rate.steps[-1], self.rate.steps[0]
        for _ in range(_TRIES):
            result, size = code(step)
            if self.least <= size <= self.most:
                return result
            tries.append((step, size, result))
            step = min(coarsest, max(finest, self._next_step([each[:2] for each in tries])))
            if any(step == each[0] for each in tries):
                break
        return min(tries, key=lambda each: (each[1] > self.most, abs(each[1] - self.most)))[2]

    def _next_step(self, tries: list[tuple[float, int]]) -> float:
        """Interpolate between tries on both sides of the aim, or else follow the estimate."""
        aim = (self.least + self.most) / 2
        large = max((each for each in tries if each[1] > aim), default=None)
        small = min((each for each in tries if each[1] <= aim), default=None)
        if large and small:
            share = min(0.9, max(0.1, (large[1] - aim) / (large[1] - small[1])))
            return large[0] * (small[0] / large[0]) ** share
        step, size = tries[-1]
        sizes = self.rate.size_at(math.log2(step / self.rate.step) + _OCTAVES)
        octaves = float(np.interp(aim / size * sizes[len(sizes) // 2], sizes, _OCTAVES))
        # Where the estimate is too steep, ever longer moves get past the aim.
        return step * 2 ** (max(-2, min(2, octaves)) * 1.5 ** (len(tries) - 1))


class RateControl:
    """Shares out `budget` bytes among the sites of `rates`, as they are solved."""

    def __init__(self, rates: Mapping[str, SizeCurve], budget: int) -> None:
        self._rates, self._budget, self._left = rates, budget, budget
        self._sizes = {name: rate.size_at(_OCTAVES).round() for name, rate in rates.items()}
        self._total = sum(self._sizes.values(), np.zeros_like(_OCTAVES))
        self.spent: list[tuple[str, int, float, bool]] = []
        """The calls of `spend`, which bring a new control to the same state."""
        self._taken = self._estimated = _PRIOR * max(1, budget)

    def shares(self, names: Collection[str]) -> dict[str, Allowance]:
        """Return those of the next block's sites that are entropy-coded."""
        if not (names := [name for name in names if name in self._sizes]):
            return {}
        ratio, unused = self._taken / self._estimated, _UNUSED * self._budget
        octaves = float(np.interp(self._left - unused / 2, ratio * self._total, _OCTAVES))
        estimates = {name: float(self._rates[name].size_at(np.array(octaves))) for name in names}
        others = ratio * (self._total - sum(self._sizes[name] for name in names))
        block, later = sum(estimates.values()), float(np.interp(-octaves, -_OCTAVES, others))
        spare = later - others[0]
        most = self._left - later + _LEEWAY * spare
        least = self._left - later - _LEEWAY * later - unused
        shares = {}
        for name in names:
            rate, part = self._rates[name], estimates[name] / block
            step = min(rate.steps[0], max(rate.steps[-1], rate.step * 2**octaves))
            shares[name] = Allowance(step, part * least, part * most, rate, estimates[name])
        return shares

    def spend(self, name: str, size: int, step: float, typical: bool) -> None:
        """Note that a site took `size` bytes at `step`. A `typical` one corrects estimates."""
        rate, self._left = self._rates[name], self._left - size
        self.spent.append((name, size, step, typical))
        self._total -= self._sizes.pop(name)
        if typical:
            self._taken += size
            self._estimated += float(rate.size_at(np.log2(step / rate.step)))
