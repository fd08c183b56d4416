"""Each method of `compress`: how it weights the error of a layer."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from wlra_compress.calibration import LayerStatistics
from wlra_compress.calibration.drift import Drift
from wlra_compress.layers import Adapter
from wlra_compress.lowrank import LowRankWeights, fit_weights
from wlra_compress.planning.problems import Centred, Entrywise, Kronecker, Problem, damped_root

INPUT_DAMPING = 0.01
GRADIENT_DAMPING = 0.1
_FLOOR = 0.1


@dataclass(frozen=True)
class Evidence:
    """A layer and what is known about it, on the layer's device."""

    layer: Adapter
    statistics: LayerStatistics
    drift: Drift | None
    weight_rank: int
    fisher_power: float
    seed: int


def svd(known: Evidence) -> Problem:
    """No weights."""
    return Kronecker(known.layer.matrix())


def svd_w(known: Evidence) -> Problem:
    """The paper's method, with W a positive low-rank fit to a power of the Fisher."""
    dense = known.layer.to_matrix(known.statistics.fisher).pow(known.fisher_power)
    weights = fit_weights(
        dense, min(known.weight_rank, *dense.shape), floor=_FLOOR, seed=known.seed
    )
    return Entrywise(known.layer.matrix(), weights, _level(dense), folded=False)


def fwsvd(known: Evidence) -> Problem:
    """Each input weighted by its Fisher, summed over the outputs."""
    columns = known.layer.to_matrix(known.statistics.fisher).mean(0, keepdim=True).sqrt()
    level = _level(columns)
    rows = columns.new_ones(known.layer.shape[0], 1)
    weights = LowRankWeights(rows, (columns / level).clamp(min=_FLOOR))
    return Entrywise(known.layer.matrix(), weights, level, folded=True)


def whiten(known: Evidence) -> Problem:
    """The error in the layer's output, on the calibration inputs."""
    return Kronecker(known.layer.matrix(), _uncentred_root(known.statistics))


def kfac(known: Evidence) -> Problem:
    """The Fisher as G ⊗ C, the second moments of output gradients and of inputs."""
    output_root = damped_root(known.statistics.gradient_covariance, GRADIENT_DAMPING)
    return Kronecker(known.layer.matrix(), _uncentred_root(known.statistics), output_root)


def auto(known: Evidence) -> Problem:
    """`kfac` on centred inputs, aimed at the outputs that the layer gave before any compression."""
    matrix, bias, drift = known.layer.matrix(), known.layer.module.bias, known.drift
    inputs = drift or known.statistics
    input_root = damped_root(inputs.input_covariance, INPUT_DAMPING)
    output_root = damped_root(known.statistics.gradient_covariance, GRADIENT_DAMPING)
    output_mean = matrix @ inputs.input_mean + (0 if bias is None else bias.detach())
    if drift is not None:
        # Ridge regression of what the output lacks, which leans to the layer as it is.
        matrix = matrix + torch.cholesky_solve(drift.lack_by_input.T, input_root).T
        output_mean = output_mean + drift.lack_mean
    return Centred(Kronecker(matrix, input_root, output_root), inputs.input_mean, output_mean)


def refit_whole(layer: Adapter, drift: Drift) -> dict[str, Tensor]:
    """Refit a layer that stays dense, as `auto` does before it truncates. It gets no new bias."""
    mean, covariance, lack = drift.input_mean, drift.input_covariance, drift.lack_by_input
    if layer.module.bias is None:
        covariance, lack = covariance.addr(mean, mean), lack.addr(drift.lack_mean, mean)
    change = torch.cholesky_solve(lack.T, damped_root(covariance, INPUT_DAMPING)).T
    tensors = {"weight": layer.to_weight(layer.matrix() + change).contiguous()}
    if layer.module.bias is not None:
        tensors["bias"] = layer.module.bias.detach() + drift.lack_mean - change @ mean
    return tensors


@dataclass(frozen=True)
class Method:
    pose: Callable[[Evidence], Problem]
    allocate: str = "uniform"
    """How it shares out a budget. Only errors that foretell the loss compare across layers."""
    stores_weights: bool = False
    refits: bool = False
    """Whether it takes `Evidence.drift`, and gives every layer a bias."""


METHODS = {
    "auto": Method(auto, allocate="error", refits=True),
    "kfac": Method(kfac, allocate="error"),
    "whiten": Method(whiten),
    "svd_w": Method(svd_w, stores_weights=True),
    "fwsvd": Method(fwsvd),
    "svd": Method(svd),
}


def _uncentred_root(statistics: LayerStatistics) -> Tensor:
    mean = statistics.input_mean
    return damped_root(statistics.input_covariance.addr(mean, mean), INPUT_DAMPING)


def _level(weights: Tensor) -> Tensor:
    return weights.mean().clamp(min=1e-12)
