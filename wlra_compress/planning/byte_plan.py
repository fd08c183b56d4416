"""Turns a number of bytes into a choice for each site: one price for a byte picks rank and bits."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from statistics import median

import torch

from wlra_compress.calibration.tables import users_of
from wlra_compress.distributed import Tensors
from wlra_compress.errors import Error
from wlra_compress.layers.choice import DENSE, Choice
from wlra_compress.planning.arithmetic import Arithmetic
from wlra_compress.planning.budget import allocate
from wlra_compress.planning.byte_menus import ByteMenu, Terms
from wlra_compress.planning.factorizer import Factorizer
from wlra_compress.planning.plan import Plan
from wlra_compress.planning.size import Size

_PRICES = (1e-12, 1e6)
"""The range of a multiply-add's price, in units where all that are allowed cost the worst error."""
_RESOLUTION = 1.005


class BytePlanner:
    """Plans for a model that takes `total` bytes. Errors are estimated once, for all sizes."""

    def __init__(self, factorizer: Factorizer, total: int) -> None:
        self._factorizer, self._sites, self.total = factorizer, factorizer.sites, total
        self._menu, self._estimates = cache(self._new_menu), cache(self._estimate)

    def plan(self, size: Size, arithmetic: Arithmetic | None) -> Plan:
        if size.in_bytes:
            # A budget that is out of reach is refused before calibration starts.
            budget = size.byte_budget(self.least(size), self.total)
            budget -= self.total - sum(site.nbytes for site in self._sites.values())
            choices = (
                self._meet_both(size, budget, arithmetic)
                if arithmetic
                else self._share_out(size, budget)
            )
            reason = "the budget is best spent on leaving it as it is"
        else:
            rounded = Choice(bits=tuple(size.widths))
            choices = {
                name: rounded if self._factorizer.saves_bytes(name, rounded) else DENSE
                for name in self._sites
            }
            reason = f"{size.bits} bits would be no smaller"
        left = {name: site for name, site in self._sites.items() if choices[name] == DENSE}
        for name, site in left.items():
            if site.compressed or name in self._factorizer.source.tables:
                del choices[name]
        targeted = sum(site.numbers for site in self._sites.values())
        return Plan(choices, dict.fromkeys(users_of(left), reason), targeted)

    def least(self, size: Size) -> int:
        """Return the fewest bytes that the whole model can be brought to."""
        saved = 0
        for name, site in self._sites.items():
            least = min(self._menu(name, size.multiple).allowed(_terms(size)).values())
            saved += max(0, site.nbytes - least - self._factorizer.new_bias_bytes(name))
        return self.total - saved

    def _meet_both(self, size: Size, budget: int, arithmetic: Arithmetic) -> dict[str, Choice]:
        """Find the lowest price for a multiply-add at which the bytes buy few enough of them."""

        def cheapest(name: str, multiple: int) -> Choice:
            choices = self._menu(name, multiple).allowed(_terms(size))
            return min(choices, key=partial(arithmetic.cost, name))

        def affordable(multiple: int) -> bool:
            return self.least(replace(size, multiple=multiple)) - self.total + current <= budget

        current = sum(site.nbytes for site in self._sites.values())
        limit, multiple = arithmetic.budget(size, cheapest, affordable)
        size = replace(size, multiple=multiple)
        unit = sum(float(e["all"].max()) for e in self._estimates(multiple).values()) / max(
            1, limit
        )

        def attempt(price: float) -> dict[str, Choice] | None:
            choices = self._share_out(size, budget, price * (unit or 1), arithmetic)
            return (
                choices if sum(map(arithmetic.cost, choices, choices.values())) <= limit else None
            )

        if found := attempt(0):
            return found
        low, high = _PRICES
        found = attempt(high)
        while found and high > _RESOLUTION * low:
            middle = math.sqrt(low * high)
            cheaper = attempt(middle)
            low, high, found = (low, middle, cheaper) if cheaper else (middle, high, found)
        if not found:
            raise Error(
                f"keep_flops={size.keep_flops} is out of reach in so few bytes. Raise either."
            )
        return found

    def _share_out(
        self, size: Size, budget: int, price: float = 0, arithmetic: Arithmetic | None = None
    ) -> dict[str, Choice]:
        menus = {}
        for name, site in self._sites.items():
            terms, unchanged = _terms(size), 0.0
            if arithmetic:
                stretch = arithmetic.trace.stretch.get(name, 1)
                terms = terms._replace(
                    price=price * arithmetic.rows(name),
                    stretch=stretch,
                    groups=site.operation.groups,
                )
                unchanged = price * arithmetic.cost(name, DENSE)
            listed = self._menu(name, size.multiple).listed(
                self._estimates(size.multiple)[name], terms
            )
            bias = self._factorizer.new_bias_bytes(name)
            menu = {
                c: (cost + bias, error)
                for c, (cost, error) in listed.items()
                if cost + bias < site.nbytes
            }
            beaten = any(error < unchanged for _, error in menu.values())
            menus[name] = menu if beaten else menu | {DENSE: (site.nbytes, unchanged)}
        return allocate(menus, budget, size.allocate or self._factorizer.method.allocate)

    def _new_menu(self, name: str, multiple: int) -> ByteMenu:
        site, tables = self._sites[name], self._factorizer.source.tables
        return ByteMenu(
            site.shape, site.parameter.element_size(), name in tables, multiple, site.operation
        )

    def _estimate(self, multiple: int) -> Mapping[str, Tensors]:
        factorizer = self._factorizer

        def estimate(name: str) -> Tensors:
            errors = self._menu(name, multiple).estimate(factorizer.aim(name), factorizer.run.seed)
            return errors | {
                "measured": torch.tensor(float(factorizer.measured(name)), device="cpu")
            }

        found = factorizer.for_each(estimate, "Ranking")
        # A site without statistics is taken to matter as much as the median site does.
        worst = {name: float(errors["all"].max()) for name, errors in found.items()}
        known = [worst[name] for name, errors in found.items() if errors["measured"]]
        for name, errors in found.items():
            if known and not errors["measured"] and worst[name]:
                found[name] = {
                    key: own * (median(known) / worst[name]) for key, own in errors.items()
                }
        return found


def _terms(size: Size) -> Terms:
    return Terms(size.widths, size.factorize)
