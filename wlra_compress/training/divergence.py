"""How far a model's outputs are from a teacher's."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.running.batches import Batch
from wlra_compress.running.outputs import (
    as_logits,
    counted_positions,
    masked_entries,
    may_be_logits,
    predictions,
    widened,
)

SQUARED_SHARE = 0.1
SOFT_SPREAD = 3.0
_NEVER = -1e30


class ShapeChanged(RuntimeError):
    """An output's shape follows the weights, as that of a decoded text does. It has no distance."""


def divergence(output: Any, taught: Any, batch: Batch, hedged: bool = False) -> Tensor:
    """Return the KL divergence of logits, plus the squared error of other outputs.

    If `hedged`, (examples, outputs) that are or may be logits count both ways, at any scale.
    Masked logits count for nothing.
    """
    wanted, terms = predictions(taught), []
    for name, tensor in predictions(output).items():
        mine, theirs = paired(widened(tensor), wanted[name], name, batch)
        if not mine.numel():
            terms.append(mine.sum())
            continue
        if (masked := masked_entries(mine.detach(), theirs)) is not None:
            theirs = theirs.masked_fill(masked, 0)
            # A mask may follow the values, as a top-k does, and so be the student's alone.
            mine = torch.where(mine.isneginf(), theirs.min(), mine).masked_fill(masked, 0)
        logits, aimed = (as_logits(name, each, batch) for each in (mine, theirs))
        if logits is not None and aimed is not None:
            distances = _kl(logits, aimed, masked)
            # One distribution an example says little once a classifier is sure of it.
            distances = (
                distances + _squares(mine, theirs) if hedged and mine.ndim == 2 else distances
            )
        elif hedged and may_be_logits(name, mine, batch):
            temperature = (theirs.std() / SOFT_SPREAD).clamp(min=1)
            distances = _kl(mine / temperature, theirs / temperature, masked) + _squares(
                mine, theirs
            )
        else:
            distances = (mine - theirs).square()
        counted = counted_positions(mine, output, batch)
        terms.append(distances.mean() if counted is None else _mean_where(counted, distances))
    return torch.stack([term.to(terms[0].device) for term in terms]).sum()


def paired(mine: Tensor, theirs: Tensor, name: str, batch: Batch) -> tuple[Tensor, Tensor]:
    """Compare lists whose length depends on the weights, such as detections, as far as both go."""
    alike = mine.ndim and theirs.ndim and mine.shape[1:] == theirs.shape[1:]
    if alike and ("." in name or len(theirs) != batch.size):
        mine, theirs = mine[: len(theirs)], theirs[: len(mine)]
    if mine.numel() != theirs.numel():
        raise ShapeChanged(
            f"the output {name!r} has shape {tuple(mine.shape)}, and had {tuple(theirs.shape)}"
        )
    return mine, theirs.to(mine).reshape_as(mine)


def _squares(mine: Tensor, theirs: Tensor) -> Tensor:
    return SQUARED_SHARE * ((mine - theirs) / theirs.std().clamp(min=1e-12)).square().mean(-1)


def _kl(logits: Tensor, aimed: Tensor, masked: Tensor | None) -> Tensor:
    if masked is not None:
        logits, aimed = (each.masked_fill(masked, _NEVER) for each in (logits, aimed))
    return F.kl_div(logits.log_softmax(-1), aimed.softmax(-1), reduction="none").sum(-1)


def _mean_where(counted: Tensor, values: Tensor) -> Tensor:
    """Return values[counted].mean(), without the wait for the device that indexing takes."""
    positions = values.reshape(*counted.shape, -1).mean(-1)
    return positions.where(counted, 0).sum() / counted.sum()
