"""What a method of `compress` is given, with its covariances damped, and what it consists of."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.calibration import LayerStatistics, Needs
from wlra_compress.calibration.drift import Drift
from wlra_compress.layers import Site
from wlra_compress.lowrank.sketch import LowRankCovariance
from wlra_compress.options import SolveOptions
from wlra_compress.pipeline.solving.objectives import Objective
from wlra_compress.quantization.weighting import Weighting
from wlra_compress.quantization.wide import WideWeighting

ENOUGH_ROWS = 4
"""A site has few samples if it saw fewer effective rows than this for each of its inputs."""


class Damping(NamedTuple):
    """What is added to the diagonal of a covariance, in shares of its typical variance."""

    always: float
    few_samples: float
    """Times the covariance's width / effective rows, less 1 / `ENOUGH_ROWS`."""
    quantization: float
    """In the place of that when quantizing: times the covariance's width / rows."""
    unlike: float
    """From this variance of the logarithms of its entries' sizes on, they may have units."""


INPUT_DAMPING, GRADIENT_DAMPING = Damping(0.01, 4.0, 1.2, 0.1), Damping(0.1, 1.0, 1.0, 0.5)
"""Fitted on the benchmarks' models: `always` on the MLPs, DistilBERT and distilgpt2, and the others
also on ResNet-18, ViT, Whisper, T5 and SmolLM2. fitted_constants.py tries them on others."""

UNCLIPPED_DAMPING = 1 / 3
"""The share of that which entropy coding takes. Strong feedback drives entries off a grid, but it
clips none. Fitted on DistilBERT, distilgpt2 and ResNet-18."""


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
    centres: bool
    """Whether a bias, old or new, may take the mean error."""
    quantization_rows: float | None = None
    """If the site is to be quantized: the number of rows, whatever their weights."""
    damping_share: float = 1.0
    """Of the usual damping for quantization, what its codec needs."""

    def centring(self, centred: bool) -> float:
        """Return the share of the mean input that a bias makes up for.

        The mean of few rows is partly noise, and is shrunk as James and Stein do.
        """
        if not (centred and self._shortfall(self.site.shape[1])):
            return float(centred)
        inputs = self.drift or self.statistics
        signal = (self.rows - 1) * float(inputs.input_mean.square().sum())
        noise = float(inputs.input_covariance.diagonal().sum())
        return 1 - noise / signal if signal > noise and self.rows > 1.5 else 0.0

    @property
    def data_share(self) -> float:
        """The share of C that is the data's after shrinkage. The rest is that of white inputs."""
        return 1 / (1 + self._shrinkage(self.site.shape[1], INPUT_DAMPING))

    def inputs(self, centring: float = 0) -> Weighting:
        """Return L_C, for the second moment of the inputs about a share of their mean."""
        inputs = self.drift or self.statistics
        mean, covariance = inputs.input_mean, inputs.input_covariance
        if centring < 1:
            covariance = covariance.addr(mean, mean, alpha=(1 - centring) ** 2)
        return self._in_units(self.site.matrix().T, covariance, INPUT_DAMPING)

    def has_unlike_inputs(self) -> bool:
        """Tell whether the inputs are in unlike units, as the raw columns of a table are."""
        if (covariance := self.statistics.tensors.get("input_covariance")) is None:
            return False
        return _row_units(self.site.matrix().T, covariance, INPUT_DAMPING) is not None

    def outputs(self) -> Weighting:
        """Return L_G, for the covariance of the output gradients."""
        covariance = self.statistics.gradient_covariance
        outputs = self._in_units(self.site.matrix(), covariance, GRADIENT_DAMPING)
        if self.quantization_rows is None:
            return outputs
        # Neighbouring positions have like inputs, and so like errors. G counts each alone.
        return outputs.times(max(1.0, self.statistics.coherence) ** 0.5)

    def _shortfall(self, width: int) -> float:
        return max(0.0, width / max(1.0, self.rows) - 1 / ENOUGH_ROWS)

    def _shrinkage(self, width: int, damping: Damping) -> float:
        """Return the weight of the identity beside the covariance that the rows gave."""
        if self.quantization_rows is None:
            return damping.few_samples * self._shortfall(min(width, self.site.shape[1]))
        # Feedback moves error to the directions that look unused, so those must really be.
        return self.damping_share * damping.quantization * width / max(1.0, self.quantization_rows)

    def _in_units(
        self, matrix: Tensor, covariance: Tensor | LowRankCovariance, damping: Damping
    ) -> Weighting:
        """Damp the `covariance` that goes with the rows of `matrix` in each row's own unit."""
        if (units := _row_units(matrix, covariance, damping)) is None:
            return self._weighting(covariance, damping)
        assert isinstance(covariance, Tensor)
        return self._weighting(covariance * units.outer(units), damping).rescaled(1 / units)

    def _weighting(self, covariance: Tensor | LowRankCovariance, damping: Damping) -> Weighting:
        factored: Callable[[float], Weighting] = (
            partial(Weighting.of, covariance)
            if isinstance(covariance, Tensor)
            else partial(WideWeighting.of_low_rank, covariance)
        )
        if not (shrinkage := self._shrinkage(len(covariance), damping)):
            return factored(damping.always)
        share = typical_share(covariance)
        always = damping.always * (
            1 if self.quantization_rows is None else share * self.damping_share
        )
        return factored(always + shrinkage * share).times((1 + shrinkage) ** -0.5)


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


def _row_units(
    matrix: Tensor, covariance: Tensor | LowRankCovariance, damping: Damping
) -> Tensor | None:
    """Return the lengths of the rows, if they differ in the way that the rows' units do.

    An output in dollars has a long row and tiny gradients, and an input in dollars is large and has
    a short column. Damping all alike would make the dollars all that counts.
    """
    if not torch.is_tensor(covariance) or covariance.shape != (len(matrix), len(matrix)):
        return None
    lengths, sizes = matrix.norm(dim=1), covariance.diagonal().sqrt()
    live = (lengths > 0) & (sizes > 0)
    units = lengths.where(live, lengths.max())
    logs = (each.log().where(live, torch.nan) for each in (sizes, sizes * units))
    raw, evened = ((each - each.nanmean()).square().nanmean() for each in logs)
    return units if (raw > damping.unlike) & (evened < raw / 4) else None


def typical(variances: Tensor) -> Tensor:
    """Return the mean without the largest 1%, since a few features of a transformer are huge."""
    trimmed = variances.sort().values[: len(variances) - len(variances) // 100].mean()
    return trimmed.maximum(1e-4 * variances.mean())


def typical_share(covariance: Tensor | LowRankCovariance) -> float:
    """Return the `typical` variance over the mean one."""
    variances = covariance.diagonal()
    return float(typical(variances) / variances.mean()) if variances.any() else 1.0
