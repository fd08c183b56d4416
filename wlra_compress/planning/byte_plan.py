"""Turns a number of bytes into a choice for each site: one price for a byte picks rank and bits."""

from collections.abc import Mapping
from functools import cache
from statistics import median

import torch

from wlra_compress.calibration.tables import users_of
from wlra_compress.distributed import Tensors
from wlra_compress.layers.choice import DENSE, Choice
from wlra_compress.planning.budget import allocate_by_error, allocate_uniformly
from wlra_compress.planning.byte_menus import ByteMenu
from wlra_compress.planning.factorizer import Factorizer
from wlra_compress.planning.plan import Plan
from wlra_compress.planning.rounded import Rounding
from wlra_compress.planning.size import Size

Menu = dict[Choice, tuple[int, float]]
"""A site's choices with their bytes and errors, from the cheapest up. The last is no change."""


class BytePlanner:
    """Plans for a model that takes `total` bytes. Errors are estimated once, for all sizes."""

    def __init__(self, factorizer: Factorizer, total: int) -> None:
        self._factorizer, self._sites, self.total = factorizer, factorizer.sites, total
        self._menu, self._estimates = cache(self._new_menu), cache(self._estimate)

    def plan(self, size: Size) -> Plan:
        if size.in_bytes:
            # A budget that is out of reach is refused before calibration starts.
            budget = size.byte_budget(self.least(size), self.total)
            rest = self.total - sum(site.nbytes for site in self._sites.values())
            choices = self._share_out(size, budget - rest)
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
            least = self._menu(name, size.multiple).least(size.widths, size.factorize)
            saved += max(0, site.nbytes - least - self._factorizer.new_bias_bytes(name))
        return self.total - saved

    def _share_out(self, size: Size, budget: int) -> dict[str, Choice]:
        menus = {name: self._listed(name, size) for name in self._sites}
        costs = {name: [cost for cost, _ in menu.values()] for name, menu in menus.items()}
        if (size.allocate or self._factorizer.method.allocate) == "uniform":
            picks = allocate_uniformly(costs, budget)
        else:
            errors = {name: [error for _, error in menu.values()] for name, menu in menus.items()}
            picks = allocate_by_error(costs, errors, budget)
        return {name: list(menus[name])[index] for name, index in picks.items()}

    def _listed(self, name: str, size: Size) -> Menu:
        errors, current = self._estimates(size.multiple)[name], self._sites[name].nbytes
        listed = self._menu(name, size.multiple).listed(errors, size.widths, size.factorize)
        bias = self._factorizer.new_bias_bytes(name)
        menu = {choice: (cost + bias, error) for choice, (cost, error) in listed.items()}
        return {c: point for c, point in menu.items() if point[0] < current} | {
            DENSE: (current, 0.0)
        }

    def _new_menu(self, name: str, multiple: int) -> ByteMenu:
        site, tables = self._sites[name], self._factorizer.source.tables
        return ByteMenu(site.shape, site.parameter.element_size(), name in tables, multiple)

    def _estimate(self, multiple: int) -> Mapping[str, Tensors]:
        factorizer = self._factorizer

        def estimate(name: str) -> Tensors:
            problem = Rounding.of(factorizer.aim(name), name in factorizer.source.tables)
            errors = self._menu(name, multiple).estimate(problem, factorizer.run.seed)
            return errors | {"measured": torch.tensor(float(factorizer.measured(name)))}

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
