"""A budget in multiply-adds: what each choice costs of it, and the plan that it gives alone."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from wlra_compress.calibration.trace import Trace
from wlra_compress.errors import Error
from wlra_compress.layers import Inventory, Site
from wlra_compress.layers.choice import DENSE, Choice
from wlra_compress.planning.budget import allocate, frontier
from wlra_compress.planning.factorizer import Factorizer
from wlra_compress.planning.plan import Plan, reached_sites, rounded_choice, tails_of
from wlra_compress.planning.size import Size

_KERNEL_STEPS = (8, 4, 2, 1)
"""Ranks are a multiple of the first of these that can meet the budget. 8 fills a register."""


@dataclass(frozen=True)
class Arithmetic:
    """The multiply-adds of one example in a model that has `sites` among its layers."""

    trace: Trace
    inventory: Inventory
    sites: Mapping[str, Site]

    def cost(self, name: str, choice: Choice) -> int:
        site, stretch = self.sites[name], self.trace.stretch.get(name, 1)
        if choice == DENSE:
            each = max(user.multiply_adds(stretch) for user in site.users)
        else:
            each = choice.multiply_adds(site.shape, stretch, site.operation.groups)
        return math.ceil(self.rows(name) * each)

    def rows(self, name: str) -> float:
        users = (user for user in self.sites[name].users if not user.operation.looks_up)
        return sum(self.trace.positions.get(user.name, 0) for user in users)

    def budget(
        self,
        size: Size,
        cheapest: Callable[[str, int], Choice],
        affordable: Callable[[int], bool] = bool,
    ) -> tuple[int, int]:
        """Return what the sites may cost, and the multiple that their ranks are to be.

        `cheapest(name, multiple)` is a site's choice of least arithmetic, and `affordable` tells
        whether any other budget can be met at a multiple.
        """
        assert size.keep_flops is not None
        trace = self.trace
        total = (trace.other_multiply_adds or 0) + sum(
            math.floor(
                trace.positions.get(name, 0) * user.multiply_adds(trace.stretch.get(name, 1))
            )
            for name, user in self.inventory.users.items()
        )
        rest = total - sum(self.cost(name, DENSE) for name in self.sites)
        budget = math.floor(size.keep_flops * total) - rest
        for multiple in _KERNEL_STEPS if size.multiple == 1 else (size.multiple,):
            choices = {name: (DENSE, cheapest(name, multiple)) for name in self.sites}
            least = sum(min(self.cost(name, c) for c in own) for name, own in choices.items())
            if least <= budget and affordable(multiple):
                return budget, multiple
        more = (
            ""
            if size.in_bytes
            else ", or add shrink=, under which tied and output layers take part"
        )
        raise Error(
            f"keep_flops={size.keep_flops} is out of reach: {rest / total:.0%} of the "
            "multiply-adds are outside of the targeted layers. Pass keep_flops="
            f"{math.ceil(1e4 * (rest + least) / total) / 1e4} or more{more}."
        )


def plan_arithmetic(size: Size, factorizer: Factorizer, arithmetic: Arithmetic) -> Plan:
    """Give rank, in either form, where it removes most error for each multiply-add."""

    def cheapest(name: str, multiple: int) -> Choice:
        return min(
            factorizer.factored(name, multiple),
            key=lambda c: arithmetic.cost(name, c),
            default=DENSE,
        )

    # A budget that is out of reach is refused before calibration starts.
    arithmetic.budget(size, cheapest)
    sites, reasons = reached_sites(factorizer, factorizer.sites)
    budget, multiple = Arithmetic(arithmetic.trace, arithmetic.inventory, sites).budget(
        size, cheapest
    )
    menus = {}
    for name in sites:
        tails = {1: tails_of(factorizer.energies[name])} | factorizer.separable_tails.get(name, {})
        menu = {
            choice: (arithmetic.cost(name, choice), tails[choice.taps][choice.rank or 0])
            for choice in factorizer.factored(name, multiple)
        }
        menus[name] = frontier({DENSE: (arithmetic.cost(name, DENSE), 0.0)} | menu)
    choices = allocate(menus, budget, size.allocate or factorizer.method.allocate)
    if size.bits is not None:
        choices = {
            name: rounded_choice(factorizer, name, c, *size.widths) for name, c in choices.items()
        }
    whole = [name for name in sites if choices[name] == DENSE]
    reasons |= dict.fromkeys(whole, "the budget is best spent on leaving it whole")
    choices = {n: c for n, c in choices.items() if not (n in whole and sites[n].compressed)}
    return Plan(choices, reasons, targeted=sum(site.numbers for site in sites.values()))
