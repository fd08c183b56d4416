"""What a method of `compress` is given, and what it consists of."""

from collections.abc import Callable
from dataclasses import dataclass

from wlra_compress.calibration import LayerStatistics, Needs
from wlra_compress.calibration.drift import Drift
from wlra_compress.layers import Site
from wlra_compress.options import option
from wlra_compress.planning.objectives import Objective


@dataclass(frozen=True)
class SolveOptions:
    refit: bool = option(True, "Fit each layer to what the compressed layers before it give.")
    weight_rank: int = option(1, 'The rank of the W that "svd_w" stores.')
    fisher_power: float = option(0.5, 'W is the Fisher to this power, in "svd_w".')


@dataclass(frozen=True)
class Evidence:
    """A site and what is known about it, on the site's device."""

    site: Site
    statistics: LayerStatistics
    drift: Drift | None
    options: SolveOptions
    seed: int


@dataclass(frozen=True)
class Method:
    pose: Callable[[Evidence], Objective]
    needs: Needs
    allocate: str = "uniform"
    """How it shares out a budget. Only errors that foretell the loss compare across layers."""
    stores_weights: bool = False
    refits: bool = False
    """Whether it takes `Evidence.drift`."""
    adds_bias: bool = False
    """Whether a layer that had no bias gets one."""
    with_refit: "Method | None" = None
    """What it becomes when it has data, and may refit."""
