"""Turns a size into a choice for each targeted site, or a reason why it stays as it is."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

from wlra_compress.errors import Error
from wlra_compress.layers import Inventory, Site
from wlra_compress.layers.choice import DENSE, Choice
from wlra_compress.planning.budget import allocate_by_error, allocate_uniformly
from wlra_compress.planning.factorizer import Factorizer
from wlra_compress.planning.size import Size

Menu = dict[Choice, int]
"""A site's choices and their costs, from the cheapest up. The last is to leave it as it is."""


@dataclass(frozen=True)
class Plan:
    choices: dict[str, Choice]
    """The sites to solve. One that a budget leaves dense is only refitted."""
    reasons: dict[str, str]
    """Why each site that gets no smaller stays as it is."""
    targeted: int
    """The weights that `keep` is a share of. Sites with no statistics do not count."""


def make_plan(size: Size, factorizer: Factorizer, inventory: Inventory, total: int) -> Plan:
    """Plan for a model that stores `total` numbers."""
    menus = {name: _menu(factorizer, name, size.multiple) for name in factorizer.sites}
    asked = size.named_ranks(inventory, list(menus))
    if size.rank is None:
        # A budget that is out of reach is refused before calibration starts.
        size.budget(*_cost_range(menus.values()), total)
    reached, reasons = reached_sites(factorizer, asked)
    reasons = {name: "no rank was given for it" for name in menus if name not in asked} | reasons
    menus = {name: menu for name, menu in menus.items() if name in reached}
    if size.rank is None:
        choices = _share_out(size, menus, factorizer, total)
    else:
        choices = {n: next((c for c in menus[n] if c.rank == asked[n]), DENSE) for n in menus}
    if size.bits is not None:
        choices = {
            name: rounded_choice(factorizer, name, choices[name], *size.widths) for name in menus
        }
    for name in [name for name in menus if choices[name] == DENSE]:
        reasons[name] = "the budget is best spent on leaving it whole"
        if asked[name] or len(menus[name]) == 1:
            reasons[name] = f"rank {asked[name] or size.multiple} would be no smaller"
        if asked[name] or factorizer.sites[name].compressed:
            del choices[name]
    return Plan(choices, reasons, targeted=_cost_range(menus.values())[1])


def least_keep(factorizer: Factorizer, multiple: int) -> float:
    """Return the smallest `keep` that can be met."""
    least, current = _cost_range(_menu(factorizer, name, multiple) for name in factorizer.reached)
    return min(1.0, (least + 0.5) / max(1, current))


def reached_sites(
    factorizer: Factorizer, names: Collection[str]
) -> tuple[dict[str, Site], dict[str, str]]:
    """Split `names` into the sites that have statistics, and the others with the reason."""
    reasons = {n: factorizer.why_unreached(n) for n in names if n not in factorizer.reached}
    if len(reasons) == len(names):
        listed = "; ".join(f"{name!r}: {reason}" for name, reason in list(reasons.items())[:3])
        raise Error(
            f"No targeted layer can be compressed ({listed or 'none has a rank'}). "
            "Check targets= and the data."
        )
    return {name: factorizer.sites[name] for name in names if name not in reasons}, reasons


def tails_of(energies: Sequence[float]) -> list[float]:
    """List each rank's error from 0 up: the sum of the squared singular values that it drops."""
    return [*reversed([*accumulate(reversed(energies))]), 0.0]


def rounded_choice(factorizer: Factorizer, name: str, choice: Choice, bits: int) -> Choice:
    """Round the factors of `choice`, or the matrix of a dense layer that gets none."""
    if choice.rank is not None:
        return Choice(choice.rank, bits=(bits, bits), taps=choice.taps)
    rounded = Choice(bits=(bits,))
    return (
        rounded
        if not factorizer.sites[name].compressed and factorizer.saves_bytes(name, rounded)
        else DENSE
    )


def _menu(factorizer: Factorizer, name: str, multiple: int) -> Menu:
    site = factorizer.sites[name]
    ranks = range(multiple, min(site.shape) + 1, multiple)
    menu = dict(factorizer.priced(name, rank) for rank in ranks)
    return {c: cost for c, cost in menu.items() if cost < site.numbers} | {DENSE: site.numbers}


def _cost_range(menus: Iterable[Menu]) -> tuple[int, int]:
    costs = [menu.values() for menu in menus]
    return sum(map(min, costs)), sum(map(max, costs))


def _share_out(
    size: Size, menus: Mapping[str, Menu], factorizer: Factorizer, total: int
) -> dict[str, Choice]:
    budget = size.budget(*_cost_range(menus.values()), total)
    costs = {name: list(menu.values()) for name, menu in menus.items()}
    if (size.allocate or factorizer.method.allocate) == "uniform" or len(menus) == 1:
        picks = allocate_uniformly(costs, budget)
    else:
        errors = {name: _errors(menus[name], factorizer.energies[name]) for name in menus}
        picks = allocate_by_error(costs, errors, budget)
    return {name: list(menus[name])[index] for name, index in picks.items()}


def _errors(menu: Menu, energies: Sequence[float]) -> list[float]:
    tails = tails_of(energies)
    return [0.0 if choice.rank is None else tails[choice.rank] for choice in menu]
