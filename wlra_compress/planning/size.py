"""The size that the caller asks for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from wlra_compress.byte_sizes import parse_bytes
from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.layers import Inventory
from wlra_compress.options import option
from wlra_compress.rounding.grid import WIDTHS

SIZES = ("rank", "keep", "max_parameters", "max_drop", "shrink", "max_bytes", "keep_flops")


@dataclass(frozen=True)
class Size:
    shrink: float | None = option(
        None, "Make the whole model at least this many times fewer bytes."
    )
    max_bytes: int | str | None = option(
        None, 'The bytes of the whole model, at most, as in "20MB".'
    )
    bits: int | Sequence[int] | None = option(
        None, "Round to this width. A byte budget takes a list."
    )
    factorize: bool = option(True, "Let a byte budget lower ranks, and not only round.")
    rank: int | Mapping[str, int] | None = option(
        None, "One rank, or one for each name or pattern."
    )
    keep: float | None = option(None, "The share of the targeted weights that remains, at most.")
    keep_flops: float | None = option(
        None, "The share of the whole model's multiply-adds that remains, at most."
    )
    max_parameters: int | None = option(None, "The numbers that the whole model stores, at most.")
    max_drop: float | None = option(None, "Find the smallest model that loses at most this much.")
    metric: Any = option("accuracy", 'Or "loss", "perplexity", or metric(model, data) to maximize.')
    validation: Any = option(None, "The held-out data on which max_drop measures the metric.")
    minimize: str = option("parameters", 'What max_drop makes few: "parameters" or "bytes".')
    distill_epochs: int | None = option(
        None, "Passes that match rounded layers to the dense model."
    )
    multiple: int = option(1, "Make every rank a multiple of this.")
    allocate: str | None = option(None, 'Share out a budget by "error", or as a "uniform" share.')

    @property
    def in_bytes(self) -> bool:
        return self.shrink is not None or self.max_bytes is not None or self.minimize == "bytes"

    @property
    def rounds(self) -> bool:
        return self.in_bytes or self.bits is not None

    @property
    def whole_model(self) -> bool:
        """Whether embeddings, tied weights and output layers take part."""
        return self.in_bytes or all(getattr(self, name) is None for name in SIZES)

    @property
    def widths(self) -> Sequence[int]:
        if self.bits is None:
            return WIDTHS
        return (
            self.bits
            if isinstance(self.bits, Sequence) and not isinstance(self.bits, str)
            else [self.bits]
        )

    def check(self) -> None:
        given = [name for name in SIZES if getattr(self, name) is not None]
        if given in (["shrink", "keep_flops"], ["max_bytes", "keep_flops"]):
            given.pop()
        if len(given) != 1 and (given or self.bits is None):
            raise Error(
                f"Give exactly one of {', '.join(SIZES)}, for example shrink=8. "
                "keep_flops may also join shrink or max_bytes. "
                f"Got: {' and '.join(given) or 'none'}."
            )
        self._check_rounding()
        check_count("multiple", self.multiple)
        check_choice("allocate", self.allocate or "error", ("error", "uniform"))
        if self.keep is not None and check_number("keep", self.keep) > 1:
            example = f"{self.keep:g}% of the weights, pass keep={self.keep / 100:g}"
            advice = example if self.keep <= 100 else "a quarter of the weights, pass keep=0.25"
            raise Error(f"keep={self.keep} is not between 0 and 1. To keep {advice}.")
        if self.keep_flops is not None and check_number("keep_flops", self.keep_flops) > 1:
            raise Error(
                f"keep_flops={self.keep_flops} is not between 0 and 1. "
                "To keep half of the multiply-adds, pass keep_flops=0.5."
            )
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

    def _check_rounding(self) -> None:
        check_choice("minimize", self.minimize, ("parameters", "bytes"))
        if self.minimize == "bytes" and self.max_drop is None:
            raise Error("minimize='bytes' goes with max_drop. For a fixed size, pass shrink=.")
        if self.shrink is not None and check_number("shrink", self.shrink) < 1:
            raise Error(
                f"shrink={self.shrink} is below 1. It is how many times smaller the model gets: "
                f"for that share of the bytes, pass shrink={1 / self.shrink:.4g}."
            )
        if self.max_bytes is not None:
            parse_bytes("max_bytes", self.max_bytes)
        if not self.widths or any(check_count("bits", bits) not in WIDTHS for bits in self.widths):
            raise Error(f"bits={self.bits} is not valid. Pass a width from 1 to 8.")
        if not self.in_bytes and (
            not self.factorize or (self.bits is not None and len(self.widths) > 1)
        ):
            wish = f"bits={self.bits}" if self.factorize else "factorize=False"
            raise Error(f"{wish} limits the choices of a byte budget. Pass shrink= or max_bytes=.")
        if (
            self.distill_epochs is not None
            and check_count("distill_epochs", self.distill_epochs, least=0)
            and not self.rounds
        ):
            raise Error(
                "distill_epochs tunes rounded layers. Pass bits=, or call finetune afterwards."
            )

    def byte_budget(self, least: int, total: int) -> int:
        """Return the bytes that a model of `total` may keep, and refuse fewer than `least`."""
        if self.shrink is None:
            wish, budget = (
                f"max_bytes={self.max_bytes!r}",
                parse_bytes("max_bytes", self.max_bytes or 0),
            )
            fix = f"max_bytes={least} or more"
        else:
            wish, budget = f"shrink={self.shrink}", math.floor(total / self.shrink)
            fix = f"shrink={math.floor(100 * total / least) / 100} or less"
        if budget < least:
            raise Error(
                f"{wish} is out of reach. The least is {least:,} of the model's {total:,} bytes, "
                f"with its biases, norms and untargeted layers as they are. Pass {fix}."
            )
        return budget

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
