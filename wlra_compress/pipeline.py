"""The one call that compresses a model."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from wlra_compress.calibration import Statistics
from wlra_compress.calibration.batches import Data
from wlra_compress.calibration.losses import LossFunction
from wlra_compress.compressor import Compressor, Result
from wlra_compress.distributed import Group
from wlra_compress.evaluation import Metric
from wlra_compress.layers import Patterns


def compress(
    model: nn.Module,
    data: Data | Statistics | None = None,
    *,
    rank: int | Mapping[str, int] | None = None,
    keep: float | None = None,
    max_parameters: int | None = None,
    max_drop: float | None = None,
    metric: Metric = "accuracy",
    validation: Any = None,
    multiple: int = 1,
    allocate: str | None = None,
    inplace: bool = False,
    optimizer: Optimizer | None = None,
    method: str = "auto",
    targets: Patterns = None,
    ignore: Patterns = None,
    refit: bool = True,
    weight_rank: int = 1,
    fisher_power: float = 0.5,
    loss: LossFunction | None = None,
    reduction: str | None = None,
    batch_size: int = 128,
    batch_dim: int = 0,
    device: torch.device | str | None = None,
    max_memory: int | str | None = None,
    group: Group = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Replace the layers of `model` by low-rank ones. Give exactly one of the four sizes.

    Args:
        data: Calibration batches, or statistics from `calibrate` or `record`.
        rank: One rank for all layers, or a rank for each name or pattern.
        keep: The share of the targeted layers' weights that remains, at most.
        max_parameters: The numbers that the whole model stores, at most.
        max_drop: How much of `metric` may be lost on `validation`. The smallest such model wins.
        metric: "accuracy", "loss", "perplexity", or `metric(model, validation)` to maximize.
        multiple: Make every rank a multiple of this.
        allocate: Share out a budget by "error" removed for each number, or as a "uniform" share.
            The default is "error" for "auto" and "kfac", and "uniform" for the others.
        inplace: Change `model` itself, and not a copy.
        optimizer: With `inplace`, an optimizer to carry over to the new parameters.
        method: "auto", "kfac", "whiten", "svd_w", "fwsvd" or "svd".
        targets: Names, globs or "re:" patterns. The default is all but the output layer.
        ignore: Patterns of layers to leave alone.
        refit: Let "auto" fit each layer to what the compressed layers before it give.
        weight_rank: The rank of the W that "svd_w" stores.
        fisher_power: W is the Fisher to this power, in "svd_w".
        loss: `loss(output, target)`. Given to "auto", it makes that use the labels.
        reduction: Whether a scalar `loss` is the batch's "mean" or "sum".
        batch_size: The size of batches made from a Dataset or from bare tensors.
        batch_dim: The axis of the inputs that runs over examples.
        device: Where statistics are kept. The default is each layer's own device.
        max_memory: The bytes that statistics may take at a time, or text such as "2GB".
        group: The process group to work in. False works alone.
    """
    compressor = Compressor(
        model,
        data,
        method=method,
        targets=list(rank) if isinstance(rank, Mapping) and rank and targets is None else targets,
        ignore=ignore,
        refit=refit,
        weight_rank=weight_rank,
        fisher_power=fisher_power,
        loss=loss,
        reduction=reduction,
        batch_size=batch_size,
        batch_dim=batch_dim,
        device=device,
        max_memory=max_memory,
        group=group,
        seed=seed,
        progress=progress,
    )
    return compressor.compress(
        rank=rank,
        keep=keep,
        max_parameters=max_parameters,
        max_drop=max_drop,
        metric=metric,
        validation=validation,
        multiple=multiple,
        allocate=allocate,
        inplace=inplace,
        optimizer=optimizer,
    )
