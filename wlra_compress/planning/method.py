"""What a method of `compress` is given, and what it consists of."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from wlra_compress.calibration import LayerStatistics, Needs
from wlra_compress.calibration.drift import Drift
from wlra_compress.layers import Site
from wlra_compress.lowrank.gram import damped_root
from wlra_compress.options import option
from wlra_compress.planning.objectives import Objective

INPUT_DAMPING = 0.01
GRADIENT_DAMPING = 0.1
THIN_INPUTS = 1.2
THIN_GRADIENTS = 1.0
"""For rounding, the damping rises by this much for each dimension that a row must inform."""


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
    rows: float | None = None
    """For rounding: how many rows the statistics are a sum of."""

    def input_root(self, centred: bool) -> Tensor:
        """Return L_C, for the covariance of the inputs or for their second moment."""
        inputs = self.drift or self.statistics
        mean, covariance = inputs.input_mean, inputs.input_covariance
        return self._root(
            covariance if centred else covariance.addr(mean, mean), INPUT_DAMPING, THIN_INPUTS
        )

    def output_root(self) -> Tensor:
        """Return L_G, for the covariance of the output gradients."""
        return self._root(self.statistics.gradient_covariance, GRADIENT_DAMPING, THIN_GRADIENTS)

    def _root(self, covariance: Tensor, damping: float, thin: float) -> Tensor:
        if self.rows is None:
            return damped_root(covariance, damping)
        # Feedback moves error to the directions that look unused, so those must really be.
        doubt = thin * len(covariance) / max(1, self.rows)
        return typically_damped_root(covariance, damping + doubt) / (1 + doubt) ** 0.5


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


def typical(variances: Tensor) -> Tensor:
    """Return the mean without the largest 1%, since a few features of a transformer are huge."""
    trimmed = variances.sort().values[: len(variances) - len(variances) // 100].mean()
    return trimmed.maximum(1e-4 * variances.mean())


def typically_damped_root(covariance: Tensor, damping: float) -> Tensor:
    """Factor `covariance` plus `damping` times its `typical` variance."""
    variances = covariance.diagonal()
    share = float(typical(variances) / variances.mean()) if variances.any() else 1.0
    return damped_root(covariance, damping * share)
