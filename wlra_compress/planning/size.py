"""The size that the caller asks for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.layers import Inventory
from wlra_compress.options import option

SIZES = ("rank", "keep", "max_parameters", "max_drop")


@dataclass(frozen=True)
class Size:
    rank: int | Mapping[str, int] | None = option(
        None, "One rank, or one for each name or pattern."
    )
    keep: float | None = option(None, "The share of the targeted weights that remains, at most.")
    max_parameters: int | None = option(None, "The numbers that the whole model stores, at most.")
    max_drop: float | None = option(None, "Find the smallest model that loses at most this much.")
    metric: Any = option("accuracy", 'Or "loss", "perplexity", or metric(model, data) to maximize.')
    validation: Any = option(None, "The held-out data on which max_drop measures the metric.")
    multiple: int = option(1, "Make every rank a multiple of this.")
    allocate: str | None = option(None, 'Share out a budget by "error", or as a "uniform" share.')

    def check(self) -> None:
        given = [name for name in SIZES if getattr(self, name) is not None]
        if len(given) != 1:
            raise Error(
                f"Give exactly one of {', '.join(SIZES)}, for example keep=0.25. "
                f"Got: {' and '.join(given) or 'none'}."
            )
        check_count("multiple", self.multiple)
        check_choice("allocate", self.allocate or "error", ("error", "uniform"))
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

    def budget(self, least: int, current: int, total: int) -> int:
        """Return what sites that cost `current` of a model's `total` may cost, from `least` up."""
        if self.max_parameters is not None:
            budget, wish = self.max_parameters - (total - current), "max_parameters"
            smallest: float = total - current + least
        else:
            budget, wish = math.floor((self.keep or 1) * current), "keep"
            smallest = math.ceil(1e4 * least / current) / 1e4
        if budget < least:
            raise Error(
                f"{wish}={getattr(self, wish)} is out of reach, even at rank {self.multiple} in "
                f"every targeted layer. Pass {wish}={smallest} or more, or target more layers."
            )
        return budget
