"""How far a model's outputs are from a teacher's."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.running.batches import Batch
from wlra_compress.running.outputs import (
    as_logits,
    counted_positions,
    may_be_logits,
    predictions,
    widened,
)

SQUARED_SHARE = 0.1
SOFT_SPREAD = 3.0


def divergence(output: Any, taught: Any, batch: Batch, hedged: bool = False) -> Tensor:
    """Return the KL divergence of logits, plus the squared error of other outputs.

    If `hedged`, a bare output that may be logits or not counts both ways, whatever its scale.
    """
    wanted, terms = predictions(taught), []
    for name, tensor in predictions(output).items():
        mine = widened(tensor)
        theirs = wanted[name].to(mine).view_as(mine)
        logits, aimed = (as_logits(name, each, batch) for each in (mine, theirs))
        if logits is not None and aimed is not None:
            distances = _kl(logits, aimed)
        elif hedged and may_be_logits(name, mine, batch):
            spread = theirs.std().clamp(min=1e-12)
            temperature = (spread / SOFT_SPREAD).clamp(min=1)
            squares = ((mine - theirs) / spread).square().mean(-1)
            distances = _kl(mine / temperature, theirs / temperature) + SQUARED_SHARE * squares
        else:
            distances = (mine - theirs).square()
        counted = counted_positions(mine, output, batch)
        terms.append(distances.mean() if counted is None else _mean_where(counted, distances))
    return torch.stack(terms).sum()


def _kl(logits: Tensor, aimed: Tensor) -> Tensor:
    return F.kl_div(logits.log_softmax(-1), aimed.softmax(-1), reduction="none").sum(-1)


def _mean_where(counted: Tensor, values: Tensor) -> Tensor:
    """Return values[counted].mean(), without the wait for the device that indexing takes."""
    positions = values.reshape(*counted.shape, -1).mean(-1)
    return positions.where(counted, 0).sum() / counted.sum()
