"""The caller's wish for a size, checked, and turned into ranks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.layers import Inventory
from wlra_compress.planning.budget import (
    Costs,
    Ranks,
    allocate_by_error,
    allocate_uniformly,
    least_cost,
)


@dataclass(frozen=True)
class Size:
    """One of `rank`, `keep`, `max_parameters` and `max_drop`, and how to share it out."""

    rank: int | Mapping[str, int] | None = None
    keep: float | None = None
    max_parameters: int | None = None
    max_drop: float | None = None
    multiple: int = 1
    allocate: str = "error"

    def __post_init__(self) -> None:
        names = ("rank", "keep", "max_parameters", "max_drop")
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) != 1:
            raise Error(
                f"Give exactly one of {', '.join(names)}, for example keep=0.25. "
                f"Got: {' and '.join(given) or 'none'}."
            )
        check_count("multiple", self.multiple)
        check_choice("allocate", self.allocate, ("error", "uniform"))
        if self.keep is not None and check_number("keep", self.keep) > 1:
            example = f"{self.keep:g}% of the weights, pass keep={self.keep / 100:g}"
            advice = example if self.keep <= 100 else "a quarter of the weights, pass keep=0.25"
            raise Error(f"keep={self.keep} is not between 0 and 1. To keep {advice}.")
        if self.max_parameters is not None:
            check_count("max_parameters", self.max_parameters)
        if self.max_drop is not None:
            check_number("max_drop", self.max_drop, zero=True)
        if self.rank is not None:
            ranks = (
                self.rank.values() if isinstance(self.rank, Mapping) and self.rank else [self.rank]
            )
            for rank in ranks:
                if check_count("rank", rank) % self.multiple:
                    raise Error(f"rank={rank} is no multiple of {self.multiple}. Change either.")

    def named_ranks(self, inventory: Inventory, names: Sequence[str]) -> dict[str, int]:
        """Return the rank that was asked for each of `names`. A later pattern wins."""
        if not isinstance(self.rank, Mapping):
            return dict.fromkeys(names, int(self.rank or 0))
        asked = {
            name: int(rank)
            for pattern, rank in self.rank.items()
            for name in inventory.match(pattern, "rank")
        }
        return {name: asked[name] for name in names if name in asked}

    def budget(self, costs: Mapping[str, Costs], whole_model: int) -> int:
        """Return the numbers that the layers in `costs` may store. Refuse too few."""
        current, least = sum(layer.current for layer in costs.values()), least_cost(costs)
        if self.max_parameters is not None:
            budget, wish = self.max_parameters - (whole_model - current), "max_parameters"
            smallest: float = whole_model - current + least
        else:
            budget, wish = math.floor((self.keep or 1) * current), "keep"
            smallest = math.ceil(1e4 * least / current) / 1e4
        if budget < least:
            raise Error(
                f"{wish}={getattr(self, wish)} is out of reach, even at rank {self.multiple} in "
                f"every targeted layer. Pass {wish}={smallest} or more, or target more layers."
            )
        return budget

    def share_out(
        self,
        costs: Mapping[str, Costs],
        whole_model: int,
        energies: Callable[[], Mapping[str, Sequence[float]]],
    ) -> Ranks:
        """Turn `keep` or `max_parameters` into ranks."""
        budget = self.budget(costs, whole_model)
        if self.allocate == "uniform" or len(costs) == 1:
            return allocate_uniformly(costs, budget)
        return allocate_by_error(costs, energies(), budget)
