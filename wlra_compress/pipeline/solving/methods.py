"""Each method of `compress`: how it weights the error of a site. `auto` has its own file."""

from dataclasses import replace

from torch import Tensor

from wlra_compress.calibration import NEEDS
from wlra_compress.errors import check_choice
from wlra_compress.lowrank import LowRankWeights, fit_weights
from wlra_compress.pipeline.solving import auto
from wlra_compress.pipeline.solving.method import Evidence, Method
from wlra_compress.pipeline.solving.objectives import (
    Entrywise,
    Kronecker,
    Objective,
    ReweightedRefit,
)

_FLOOR = 0.1


def svd(known: Evidence) -> Objective:
    """No weights."""
    return Kronecker.plain(known.site.matrix())


def svd_w(known: Evidence) -> Entrywise:
    """The paper's method, with W a positive low-rank fit to a power of the Fisher."""
    site, options = known.site, known.options
    dense = site.operation.to_matrix(known.statistics.fisher).pow(options.fisher_power)
    stored = site.operation.takes_rows
    rank = min(options.weight_rank, *dense.shape) if stored else 1
    weights = fit_weights(dense, rank, floor=_FLOOR, seed=known.seed)
    return Entrywise(site.matrix(), weights, _level(dense), folded=not stored)


def svd_w_refitted(known: Evidence) -> Objective:
    """The paper's layer and W, with factors that are fitted to the layer's outputs."""
    return ReweightedRefit(svd_w(known), auto.pose(known, centred=known.site.bias is not None))


def fwsvd(known: Evidence) -> Objective:
    """Each input weighted by its Fisher, summed over the outputs."""
    columns = known.site.operation.to_matrix(known.statistics.fisher).mean(0, keepdim=True).sqrt()
    level = _level(columns)
    rows = columns.new_ones(known.site.shape[0], 1)
    weights = LowRankWeights(rows, (columns / level).clamp(min=_FLOOR))
    return Entrywise(known.site.matrix(), weights, level, folded=True)


def whiten(known: Evidence) -> Objective:
    """The error in the layer's output, on the calibration inputs."""
    return replace(Kronecker.plain(known.site.matrix()), columns=known.inputs())


def kfac(known: Evidence) -> Objective:
    """The Fisher as G ⊗ C, the second moments of output gradients and of inputs."""
    return Kronecker(known.site.matrix(), known.inputs(), known.outputs())


_REFITTED = Method(
    svd_w_refitted, replace(NEEDS["auto"], fisher=True), stores_weights=True, refits=True
)

METHODS = {
    "auto": auto.METHOD,
    "kfac": Method(kfac, NEEDS["kfac"], allocate="error"),
    "whiten": Method(whiten, NEEDS["whiten"]),
    "svd_w": Method(svd_w, NEEDS["svd_w"], stores_weights=True, with_refit=_REFITTED),
    "fwsvd": Method(fwsvd, NEEDS["fwsvd"]),
    "svd": Method(svd, NEEDS["svd"]),
}


def method_named(name: str) -> Method:
    check_choice("method", name, METHODS)
    return METHODS[name]


def _level(weights: Tensor) -> Tensor:
    return weights.mean().clamp(min=1e-12)
