"""What a method of `compress` is given, and what it consists of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from wlra_compress.calibration import LayerStatistics, Needs
from wlra_compress.calibration.drift import Drift
from wlra_compress.layers import Site
from wlra_compress.lowrank.gram import damped_root
from wlra_compress.options import option
from wlra_compress.planning.objectives import Objective

INPUT_DAMPING = 0.01
GRADIENT_DAMPING = 0.1
ENOUGH_ROWS = 4
"""With fewer effective rows than this for each of its inputs, a site's evidence is thin."""


class Side(NamedTuple):
    """How the covariance of the inputs or of the gradients is damped, in shares of its variance."""

    damping: float
    leaning: float
    """What thin evidence adds, for each dimension that a row must inform."""
    rounding: float
    """The same for rounding, where it holds for any number of rows."""


INPUTS, GRADIENTS = Side(INPUT_DAMPING, 4.0, 1.2), Side(GRADIENT_DAMPING, 1.0, 1.0)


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
    rows: float
    """The effective number of rows that the statistics are a sum of."""
    rounding_rows: float | None = None
    """For rounding: the number of rows, whatever their weights."""

    @property
    def thin(self) -> bool:
        """Whether the rows are too few for the covariance of the inputs to be taken as it is."""
        return self._shortfall(self.site.shape[1]) > 0

    def centring(self, centred: bool) -> float:
        """Return the share of the mean input that a bias makes up for.

        The mean of few rows is partly noise, and is shrunk as James and Stein do.
        """
        if not (centred and self.thin):
            return float(centred)
        inputs = self.drift or self.statistics
        signal = (self.rows - 1) * float(inputs.input_mean.square().sum())
        noise = float(inputs.input_covariance.diagonal().sum())
        return 1 - noise / signal if signal > noise and self.rows > 1.5 else 0.0

    @property
    def trust(self) -> float:
        """The share of C that is the data's. The rest is that of white inputs."""
        return 1 / (1 + self._doubt(self.site.shape[1], INPUTS))

    def input_root(self, centring: float = 0) -> Tensor:
        """Return L_C, for the second moment of the inputs about a share of their mean."""
        inputs = self.drift or self.statistics
        mean, covariance = inputs.input_mean, inputs.input_covariance
        if centring < 1:
            covariance = covariance.addr(mean, mean, alpha=(1 - centring) ** 2)
        return self._root(covariance, INPUTS)

    def output_root(self) -> Tensor:
        """Return L_G, for the covariance of the output gradients."""
        return self._root(self.statistics.gradient_covariance, GRADIENTS)

    def _shortfall(self, width: int) -> float:
        return max(0.0, width / max(1.0, self.rows) - 1 / ENOUGH_ROWS)

    def _doubt(self, width: int, side: Side) -> float:
        """Return the weight of white noise beside the covariance that the rows gave."""
        if self.rounding_rows is None:
            return side.leaning * self._shortfall(min(width, self.site.shape[1]))
        # Feedback moves error to the directions that look unused, so those must really be.
        return side.rounding * width / max(1.0, self.rounding_rows)

    def _root(self, covariance: Tensor, side: Side) -> Tensor:
        if not (doubt := self._doubt(len(covariance), side)):
            return damped_root(covariance, side.damping)
        share = _typical_share(covariance)
        damping = side.damping * (1 if self.rounding_rows is None else share)
        return damped_root(covariance, damping + doubt * share) / (1 + doubt) ** 0.5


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
    return damped_root(covariance, damping * _typical_share(covariance))


def _typical_share(covariance: Tensor) -> float:
    variances = covariance.diagonal()
    return float(typical(variances) / variances.mean()) if variances.any() else 1.0
