"""How far a model's outputs are from another's: as one figure, and as a loss to train on."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running import outputs
from wlra_compress.calibration.running.batches import Batch, device_of
from wlra_compress.calibration.running.spread import Scale
from wlra_compress.calibration.running.trees import tensors_in
from wlra_compress.lowrank.precision import resolution

_WIDE, _CHUNK = 16, 2**17
SQUARED_SHARE = 0.1
SOFT_SPREAD = 3.0
_NEVER, _HUGE = -1e30, 1e12


class ShapeChanged(RuntimeError):
    """An output's shape follows the weights, as that of a decoded text does. It has no distance."""


def relative_change(found: Tensor, expected: Tensor) -> float:
    """Return the norm of the change over that of `expected`, or infinity if shapes or NaNs differ.

    Wide rows are taken about their mean: beside the offset of logits, any error looks small.
    """
    found, expected = outputs.widened(found), outputs.widened(expected)
    if found.shape != expected.shape or not torch.equal(found.isfinite(), expected.isfinite()):
        return math.inf
    found, expected = (tensor.nan_to_num(0, 0, 0) for tensor in (found, expected))
    # An additive mask holds the least float, whose sums and squares would overflow.
    if expected.numel() and (peak := expected.abs().max()) > _HUGE:
        found, expected = found / peak, expected / peak
    offset = expected.mean(-1, keepdim=True) if expected.shape[-1:] > (_WIDE,) else 0
    change, size = (float(each.norm()) for each in (found - expected, expected - offset))
    return change / max(size, 1e-150)


def same_outputs(found: Any, expected: Any, model: nn.Module) -> bool:
    """Tell whether two outputs of `model` differ only by the rounding of its dtype."""
    dtypes = {p.dtype for p in model.parameters() if p.is_floating_point()}
    allowed = max(resolution(dtype, device_of(model)) for dtype in dtypes) ** 0.5
    pairs = zip(tensors_in(found), tensors_in(expected), strict=False)
    return all(relative_change(a, b) <= allowed for a, b in pairs if b.is_floating_point())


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


def divergence(
    output: Any,
    taught: Any,
    batch: Batch,
    hedged: bool = False,
    scales: Mapping[str, Scale] | None = None,
) -> Tensor:
    """Return the KL divergence of logits, plus the squared error of other outputs in `scales`.

    If `hedged`, (examples, outputs) that are or may be logits count both ways, at any scale.
    Masked logits count for nothing.
    """
    wanted, terms = outputs.predictions(taught), []
    for name, tensor in outputs.predictions(output).items():
        mine, theirs = paired(outputs.widened(tensor), wanted[name], name, batch)
        if not mine.numel():
            terms.append(mine.sum())
            continue
        if (masked := outputs.masked_entries(mine.detach(), theirs)) is not None:
            theirs = theirs.masked_fill(masked, 0)
            # A mask may follow the values, as a top-k does, and so be the student's alone.
            mine = torch.where(mine.isneginf(), theirs.min(), mine).masked_fill(masked, 0)
        logits, aimed = (outputs.as_logits(name, each, batch) for each in (mine, theirs))
        if logits is not None and aimed is not None:
            distances = _kl(logits, aimed, masked)
            # One distribution an example says little once a classifier is sure of it.
            if hedged and mine.ndim == 2:
                distances = distances + _squares(mine, theirs)
        elif scales and (scale := scales.get(outputs.shared_name(name))):
            distances = scale.divide(mine - theirs, batch).square()
        elif hedged and outputs.may_be_logits(name, mine, batch):
            temperature = (theirs.std() / SOFT_SPREAD).clamp(min=1)
            softened = _kl(mine / temperature, theirs / temperature, masked)
            distances = softened + _squares(mine, theirs)
        else:
            distances = (mine - theirs).square()
        counted = outputs.counted_positions(mine, output, batch)
        terms.append(distances.mean() if counted is None else _mean_where(counted, distances))
    return torch.stack([term.to(terms[0].device) for term in terms]).sum()


def _squares(mine: Tensor, theirs: Tensor) -> Tensor:
    return SQUARED_SHARE * ((mine - theirs) / theirs.std().clamp(min=1e-12)).square().mean(-1)


def _kl(logits: Tensor, aimed: Tensor, masked: Tensor | None) -> Tensor:
    if masked is not None:
        logits, aimed = (each.masked_fill(masked, _NEVER) for each in (logits, aimed))
    return _Divergence.apply(logits, aimed.detach())  # type: ignore[no-untyped-call]


class _Divergence(torch.autograd.Function):
    """The KL divergence of each row, a few rows at a time. A vocabulary's logits are huge."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, aimed: Tensor) -> Tensor:
        width, wanted = logits.shape[-1], ctx.needs_input_grad[0]
        step = max(1, _CHUNK // width) if logits.is_cpu else logits.numel()
        slopes, parts = logits.new_empty(logits.numel() // width * wanted, width), []
        chunks = (each.reshape(-1, width).split(step) for each in (logits, aimed))
        for index, (mine, theirs) in enumerate(zip(*chunks, strict=True)):
            mine, theirs = mine.log_softmax(-1), theirs.log_softmax(-1)
            shares = theirs.exp()
            parts.append(theirs.sub_(mine).mul_(shares).sum(-1))
            if wanted:
                torch.sub(mine.exp_(), shares, out=slopes[index * step : (index + 1) * step])
        ctx.save_for_backward(slopes)
        return torch.cat(parts).view(logits.shape[:-1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.saved_tensors[0].view(*gradient.shape, -1) * gradient[..., None], None


def _mean_where(counted: Tensor, values: Tensor) -> Tensor:
    """Return values[counted].mean(), without the wait for the device that indexing takes."""
    positions = values.reshape(*counted.shape, -1).mean(-1)
    return positions.where(counted, 0).sum() / counted.sum()
