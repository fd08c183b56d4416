"""Statistics for layers that no gradient reaches, such as those behind a top-k or a `detach`.

All of such a layer's outputs count alike, so its error is weighted by its inputs alone.
"""

from collections.abc import Mapping
from dataclasses import replace
from statistics import median

import torch
from torch import Tensor

from wlra_compress.calibration.statistics import LayerStatistics, Statistics
from wlra_compress.layers import Site
from wlra_compress.lowrank.sketch import LowRankCovariance
from wlra_compress.scalars import read_together

NOTE = "no gradient reaches it, so its inputs alone weight its error"


def without_gradients(statistics: Statistics, names: list[str]) -> list[str]:
    """Pick the layers among `names` whose gradients were absent, or all zero."""
    found = statistics.everything()
    present = [name for name in names if name in found]
    sizes = read_together([found[name].gradient_covariance.diagonal().sum() for name in present])
    reached = {name for name, size in zip(present, sizes, strict=True) if size}
    return [name for name in names if name not in reached]


@torch.no_grad()
def with_inputs_alone(
    statistics: Statistics, inputs: Statistics, sites: Mapping[str, Site]
) -> Statistics:
    """Add the layers of `inputs`. Losing one wholly costs what losing the median layer does."""
    added = inputs.everything()
    others = [
        _energy(sites[name], layer, layer.gradient_covariance)
        for name, layer in statistics.everything().items()
        if name in sites and name not in added
    ]
    level = (median(others) if others else 0) or 1.0

    def completed(name: str, layer: LayerStatistics) -> LayerStatistics:
        identity = torch.diag(layer.input_mean.new_ones(layer.shape[0]))
        scale = level / (_energy(sites[name], layer, identity) or level)
        tensors = layer.tensors | {"gradient_covariance": identity * scale}
        return replace(layer, tensors=tensors, note=NOTE)

    layers = {name: completed(name, layer) for name, layer in inputs.items()}
    reserve = {name: completed(name, layer) for name, layer in inputs.reserve.items()}
    return replace(
        statistics, layers=dict(statistics) | layers, reserve=statistics.reserve | reserve
    )


def _energy(site: Site, layer: LayerStatistics, outputs: Tensor) -> float:
    """Return tr(G·A·C·Aᵀ), the error of dropping the whole matrix."""
    matrix = site.matrix().to(outputs.device)
    if isinstance(covariance := layer.input_covariance, LowRankCovariance):
        weighted = matrix @ covariance.factor.T @ covariance.factor + matrix * covariance.rest
    else:
        weighted = matrix @ covariance
    return float(((outputs @ matrix) * weighted).sum())
