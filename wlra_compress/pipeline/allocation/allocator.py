"""The allocator: it gives each site the form that removes most error for what it costs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from wlra_compress.errors import Error
from wlra_compress.layers.forms.factors import Factors
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.forms.separable import Separable
from wlra_compress.layers.forms.whole import DENSE
from wlra_compress.options import Size
from wlra_compress.pipeline.allocation.budgets import Budget, Bytes, MultiplyAdds, Parameters
from wlra_compress.pipeline.allocation.estimates import Estimates
from wlra_compress.pipeline.allocation.knapsack import (
    Candidate,
    frontier,
    pick_at_one_price,
    pick_by_error,
    pick_uniformly,
    picks_at_each_price,
)
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.solving.rate_control import SizeCurve
from wlra_compress.quantization import Grid, ScaledGrid, Shape
from wlra_compress.quantization.bisection import bisect

_KERNEL_STEPS = (8, 4, 2, 1)
"""Under `keep_flops`, ranks are a multiple of the first of these that can meet the budget."""
_HIGHEST_PRICE = 1e6
"""A multiply-add's highest price, in units where all that are allowed cost the worst error."""
_DECADES, _HALVINGS = 18, 14
"""The search for that price: how far down it goes, and how finely."""


def allocate(
    estimates: Estimates, budgets: Sequence[Budget], ranks: Mapping[str, int], reserve: int = 0
) -> Plan:
    """Spend the `budgets` less `reserve`, or give the `ranks` that the caller named."""
    size, sites, problems = budgets[0].size, estimates.sites, estimates.problems
    names, reasons = list(sites), dict[str, str]()
    if size.rank is not None:
        names = list(ranks)
        reasons = {name: "no rank was given for it" for name in sites if name not in ranks}
    # A size that is out of reach is refused before calibration starts.
    reachable = reachable_budgets(estimates, budgets, names, reserve)
    if not size.whole_model:
        unmeasured = {n: problems.why_unmeasured(n) for n in names if n not in estimates.measured}
        names, reasons = _without(names, unmeasured), reasons | unmeasured
        if unmeasured:
            reachable = reachable_budgets(estimates, budgets, names, reserve)

    picks: dict[str, Candidate] = {}
    if size.rank is not None:
        listed = {name: _smaller_forms(estimates, budgets[0], name) for name in names}
        forms = {n: listed[n].get(ranks[n], DENSE) for n in names}
    elif size.whole_model and not size.in_bytes:
        forms = dict.fromkeys(names, DENSE)
    else:
        picks = _spend(estimates, reachable, names, reserve)
        forms = {name: pick.form for name, pick in picks.items()}
    if size.bits is not None and not size.in_bytes:
        forms = {name: _quantized(estimates, size, name, form) for name, form in forms.items()}

    for name in [name for name in names if forms[name] == DENSE]:
        reason = _why_dense(estimates, budgets[0], name, ranks.get(name))
        reasons |= {user.name: reason for user in sites[name].users}
        if name in ranks or name in problems.tables or sites[name].compressed:
            del forms[name]
    plan = Plan(forms, reasons, targeted=sum(sites[name].numbers for name in names))
    return _with_rates(plan, estimates, reachable[0], picks, reserve) if size.entropy else plan


def least_cost(estimates: Estimates, budget: Budget, names: Iterable[str]) -> int:
    forms = {name: (DENSE, *estimates.least_forms(name, budget)) for name in names}
    return sum(min(budget.cost(name, form) for form in forms[name]) for name in forms)


def error_curve(
    estimates: Estimates, budget: Budget, names: Sequence[str]
) -> list[tuple[int, float]]:
    """List the total cost and estimated error of the best plans, from the cheapest up."""
    lists = {name: _candidates(estimates, [budget], name, 0, False) for name in names}
    return [
        (sum(pick.cost for pick in picks.values()), sum(pick.error for pick in picks.values()))
        for picks in picks_at_each_price(lists)
    ]


def reachable_budgets(
    estimates: Estimates, budgets: Sequence[Budget], names: Sequence[str], reserve: int
) -> list[Budget]:
    """Return the budgets with a multiple of ranks at which each can be met, or refuse them."""
    size = budgets[0].size
    for multiple in _KERNEL_STEPS if size.keep_flops and size.multiple == 1 else (size.multiple,):
        tried = [replace(each, size=replace(size, multiple=multiple)) for each in budgets]
        costs = [least_cost(estimates, each, names) for each in tried]
        costs[0] += reserve
        missed = [pair for pair in zip(tried, costs, strict=True) if pair[1] > pair[0].limit(names)]
        if not missed:
            return tried
    budget, least = missed[0]
    raise Error(budget.refusal(least, budget.current(names)), cause="out of reach")


def _with_rates(
    plan: Plan, estimates: Estimates, budget: Any, picks: Mapping[str, Candidate], reserve: int
) -> Plan:
    """Add what the solves need, to fill the budget with sites whose sizes are only estimates."""
    rates, errors = {}, estimates.quantized_errors(budget.size)
    for name, pick in picks.items():
        if pick.step is not None:
            sizes = estimates.quantized_forms(name, budget.size).sizes(errors[name], pick.form)
            sizes = sizes.cummax(0).values + budget.biases(name)
            rates[name] = SizeCurve(pick.step, errors[name]["steps"].tolist(), sizes.tolist())
    dense = sum(pick.cost for name, pick in picks.items() if name not in rates)
    return replace(plan, rates=rates, coded_bytes=budget.limit(picks) - reserve - dense)


def _spend(
    estimates: Estimates, budgets: Sequence[Budget], names: Sequence[str], reserve: int
) -> dict[str, Candidate]:
    """Spend the first budget. A second one is met by adding a price for its cost to the errors."""
    (budget, *second), size = budgets, budgets[0].size
    limit = budget.limit(names) - reserve
    uniform = (size.allocate or estimates.problems.method.allocate) == "uniform"
    # Plain factors' errors fall with their rank, so one site or one share needs none computed.
    by_cost = isinstance(budget, Parameters) and (uniform or len(names) == 1)

    fixed = _for_zero_matrices(estimates, budgets, names, reserve)

    def at_price(price: float) -> dict[str, Candidate]:
        lists = {
            name: fixed.get(name) or _candidates(estimates, budgets, name, price, by_cost)
            for name in names
        }
        by_error = pick_at_one_price if size.entropy else pick_by_error
        return (pick_uniformly if uniform or by_cost else by_error)(lists, limit)

    if not second:
        return at_price(0)
    allowed, errors = second[0].limit(names), estimates.quantized_errors(size).values()
    unit = sum(float(each["worst"] * each["weight"]) for each in errors) / max(1, allowed) or 1

    def attempt(price: float) -> dict[str, Candidate] | None:
        picks = at_price(price * unit)
        work = sum(second[0].cost(name, pick.form) for name, pick in picks.items())
        return picks if work <= allowed else None

    if found := attempt(0):
        return found
    if not (at_highest_price := attempt(_HIGHEST_PRICE)):
        message = f"`keep_flops={size.keep_flops}` is out of reach in so few bytes. Raise either."
        raise Error(message, cause="out of reach")
    highest = math.log10(_HIGHEST_PRICE)
    exponent = bisect(lambda x: bool(attempt(10**x)), highest, _DECADES, _HALVINGS)
    return attempt(10**exponent) or at_highest_price


def _for_zero_matrices(
    estimates: Estimates, budgets: Sequence[Budget], names: Sequence[str], reserve: int
) -> dict[str, list[Candidate]]:
    """Give each matrix of zeros an even share of every budget, in a form of fixed size.

    It has no error in any form, and so would get the smallest, in which it could hardly learn.
    """
    zeros, shares = [name for name in names if estimates.sites[name].is_zero], []
    if not zeros:
        return {}
    for budget, held_back in zip(budgets, (reserve, 0), strict=False):
        least = least_cost(estimates, budget, names)
        spare = budget.limit(names) - held_back - least
        shares.append(min(1, spare / max(1, budget.current(names) - least)))
    fixed = {}
    for name in zeros:
        forms = estimates.forms(name, replace(budgets[0].size, entropy=False))
        for budget, share in zip(budgets, shares, strict=True):
            least = least_cost(estimates, budget, [name])
            allowed = least + share * (budget.cost(name, DENSE) - least)
            forms = [form for form in forms if budget.cost(name, form) <= allowed]
        if forms and min(shares) < 1:
            # Forms are listed by rising size. Take the last of those with the highest rank.
            form = max(reversed(forms), key=lambda form: getattr(form, "rank", math.inf))
            fixed[name] = [Candidate(form, budgets[0].cost(name, form), 0)]
    return fixed


def _candidates(
    estimates: Estimates, budgets: Sequence[Budget], name: str, price: float, by_cost: bool
) -> list[Candidate]:
    """List the site's forms by rising cost. The last leaves it as it is, unless that is beaten."""
    budget, size = budgets[0], budgets[0].size
    arithmetic = budgets[-1]

    def work_error(form: Form, shape: Shape) -> float:
        """Return the multiply-adds of a matrix at their `price`, in the units of errors."""
        if not (price and isinstance(arithmetic, MultiplyAdds)):
            return 0
        return price * arithmetic.rows(name) * arithmetic.per_row(name, form, shape)

    dense_error = price * arithmetic.cost(name, DENSE) if price else 0
    dense = Candidate(DENSE, budget.cost(name, DENSE), dense_error)
    if isinstance(budget, Bytes):
        biases = budget.biases(name)
        found = estimates.quantized_forms(name, size).candidates(
            estimates.quantized_errors(size)[name],
            partial(estimates.allows, name, size),
            work_error,
        )
        found = [each._replace(cost=each.cost + biases) for each in found]
    else:
        forms = estimates.forms(name, size)
        errors = [0 if by_cost else estimates.truncation_error(name, form) for form in forms]
        found = [*map(Candidate, forms, map(partial(budget.cost, name), forms), errors)]
    found = [each for each in found if each.cost < dense.cost]
    found = found if by_cost else frontier(found)
    return found if found and found[-1].error < dense.error else [*found, dense]


def _smaller_forms(estimates: Estimates, budget: Budget, name: str) -> dict[int, Form]:
    """Return, by rank, the factors that cost less than the site does."""
    forms = (form for form in estimates.forms(name, budget.size) if isinstance(form, Factors))
    return {f.rank: f for f in forms if budget.cost(name, f) < budget.cost(name, DENSE)}


def _quantized(estimates: Estimates, size: Size, name: str, form: Form) -> Form:
    """Put the factors of `form` on a grid of `size.bits`, or the matrix of a site that has none."""
    problems, grid = estimates.problems, Grid(size.widths[0])
    site, is_scaled = problems.sites[name], name in estimates.with_unlike_inputs
    last = ScaledGrid(grid.bits) if is_scaled else grid
    if isinstance(form, Factors):
        plain = form if isinstance(form, Separable) else Factors(form.rank)
        form = plain.stored_as(site.shape, grid, last)
    else:
        form = DENSE.stored_as(site.shape, last)
    form = form.with_row_scales() if site.needs_row_scales else form
    if isinstance(form, Factors):
        return form
    budget = Bytes(size, problems, 0)
    smaller = budget.cost(name, form) < budget.cost(name, DENSE)
    return form if smaller and (size.whole_model or not site.compressed) else DENSE


def _why_dense(estimates: Estimates, budget: Budget, name: str, rank: int | None) -> str:
    size = budget.size
    if size.whole_model and not size.in_bytes:
        return f"{size.bits} bits would be no smaller"
    if rank or (isinstance(budget, Parameters) and not _smaller_forms(estimates, budget, name)):
        return f"rank {rank or size.multiple} would be no smaller"
    return "the budget is best spent on leaving it whole"


def _without(names: Sequence[str], unmeasured: Mapping[str, str]) -> list[str]:
    if len(unmeasured) == len(names):
        listed = "; ".join(f"{name!r}: {reason}" for name, reason in list(unmeasured.items())[:3])
        raise Error(
            f"No targeted layer can be compressed ({listed or 'none has a rank'}). "
            "Check `targets=` and the data."
        )
    return [name for name in names if name not in unmeasured]
