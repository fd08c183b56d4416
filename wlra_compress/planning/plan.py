"""Turns a size into a rank for each targeted layer, or a reason why it has none."""

from dataclasses import dataclass

from wlra_compress.errors import Error
from wlra_compress.layers import FactorizedLayer, Inventory
from wlra_compress.planning.budget import Costs, Ranks, least_cost
from wlra_compress.planning.factorizer import Factorizer
from wlra_compress.planning.size import Size


@dataclass(frozen=True)
class Plan:
    ranks: dict[str, int]
    whole: list[str]
    """The dense layers that a budget leaves dense."""
    reasons: dict[str, str]
    """Why each of the other targeted layers stays as it is."""
    targeted: int
    """The weights that `keep` is a share of. Layers with no statistics do not count."""


def make_plan(size: Size, factorizer: Factorizer, inventory: Inventory, whole_model: int) -> Plan:
    costs = {name: factorizer.costs(name, size.multiple) for name in factorizer.layers}
    asked = size.named_ranks(inventory, list(costs))
    if size.rank is None:
        # A budget that is out of reach is refused before calibration starts.
        size.budget(costs, whole_model)
    reached = factorizer.reached
    reasons = {name: "no rank was given for it" for name in costs if name not in asked}
    reasons |= {name: factorizer.why_unreached(name) for name in asked if name not in reached}
    costs = {name: cost for name, cost in costs.items() if name not in reasons}
    if not costs:
        listed = "; ".join(f"{name!r}: {reason}" for name, reason in list(reasons.items())[:3])
        raise Error(f"No targeted layer can be compressed ({listed}). Check targets= and the data.")
    ranks: Ranks
    if size.rank is None:
        ranks = size.share_out(costs, whole_model, lambda: factorizer.energies)
    else:
        ranks = {
            name: asked[name] if asked[name] in costs[name].choices else None for name in costs
        }
    reasons |= {name: _why_whole(costs[name], asked[name]) for name in costs if not ranks[name]}
    chosen = {name: rank for name, rank in ranks.items() if rank}
    dense = (
        name for name in costs if not isinstance(factorizer.layers[name].module, FactorizedLayer)
    )
    whole = [name for name in dense if name not in chosen and size.rank is None]
    return Plan(chosen, whole, reasons, targeted=sum(cost.current for cost in costs.values()))


def least_keep(factorizer: Factorizer, multiple: int) -> float:
    """Return the smallest `keep` that can be met."""
    costs = {name: factorizer.costs(name, multiple) for name in factorizer.reached}
    current = sum(cost.current for cost in costs.values())
    return min(1.0, (least_cost(costs) + 0.5) / max(1, current))


def _why_whole(costs: Costs, asked: int) -> str:
    if asked or costs.choices == [None]:
        return f"rank {asked or costs.multiple} would be no smaller"
    return "the budget is best spent on leaving it whole"
