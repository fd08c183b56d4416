"""How far a model's outputs are from another's: in figures to report, and as a loss to train on."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from wlra_compress.running import outputs
from wlra_compress.running.batches import Batch
from wlra_compress.scalars import read_together

_WIDE, _VOCABULARY, _CHUNK = 16, 256, 2**17
SQUARED_SHARE = 0.1
SOFT_SPREAD = 3.0
_NEVER = -1e30


class ShapeChanged(RuntimeError):
    """An output's shape follows the weights, as that of a decoded text does. It has no distance."""


@dataclass(frozen=True)
class Change:
    """Sums over some examples, which add up. They stay on the device until they are `read`."""

    examples: float = 0
    entries: float = 0
    squared_change: float = 0
    squared_size: float = 0
    choices: float = 0
    """The rows that are, or may be, a choice of one class."""
    same_choices: float = 0
    tokens: float = 0
    """The positions that are a distribution over a vocabulary."""
    token_divergence: float = 0
    left_out: float = 0
    """The outputs whose shape changed."""

    @classmethod
    def between(cls, output: Any, original: Any, batch: Batch, classes: bool = False) -> "Change":
        """Compare one batch's outputs. With `classes`, each row is known to be a choice of one."""
        wanted, found, parts = outputs.predictions(original), outputs.predictions(output), []
        for name in (name for name in wanted if name in found):
            try:
                pair = paired(outputs.widened(found[name]), wanted[name], name, batch)
            except ShapeChanged:
                parts.append(cls(left_out=1))
            else:
                parts.append(cls(0, *_sums(name, *pair, original, batch, classes)))
        return cls.total([cls(batch.size), *parts])

    @classmethod
    def total(cls, parts: Iterable["Change"]) -> "Change":
        return cls(*map(sum, zip(*(vars(part).values() for part in parts), strict=True)))

    def read(self) -> Self:
        sums: Any = {name: value for name, value in vars(self).items() if torch.is_tensor(value)}
        return replace(self, **dict(zip(sums, read_together([*sums.values()]), strict=True)))

    @property
    def relative(self) -> float:
        """The norm of the change over that of the original outputs. A new NaN makes it infinite."""
        relative = (self.squared_change / max(self.squared_size, 1e-300)) ** 0.5
        return math.inf if math.isnan(relative) else relative

    @property
    def agreement(self) -> float | None:
        return self.same_choices / self.choices if self.choices else None

    @property
    def divergence(self) -> float | None:
        """The mean KL divergence of a language model's tokens, in nats."""
        return self.token_divergence / self.tokens if self.tokens else None


def relative_change(found: Tensor, expected: Tensor) -> float:
    """Return `Change.relative` for two bare tensors, or infinity if their shapes or NaNs differ.

    Wide rows are taken about their mean: beside the offset of logits, any error looks small.
    """
    found, expected = outputs.widened(found), outputs.widened(expected)
    if found.shape != expected.shape or not torch.equal(found.isfinite(), expected.isfinite()):
        return math.inf
    found, expected = (tensor.nan_to_num(0, 0, 0) for tensor in (found, expected))
    offset = expected.mean(-1, keepdim=True) if expected.shape[-1:] > (_WIDE,) else 0
    return Change(0, 0, *map(float, _squared_norms(found - offset, expected - offset))).relative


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


def _squared_norms(mine: Tensor, theirs: Tensor) -> list[Tensor]:
    return [torch.linalg.vector_norm(tensor).square() for tensor in (mine - theirs, theirs)]


def _sums(
    name: str, mine: Tensor, theirs: Tensor, output: Any, batch: Batch, classes: bool
) -> list[Any]:
    if not mine.numel():
        return []
    counts = theirs.isfinite()
    if (masked := outputs.masked_entries(mine, theirs)) is not None:
        counts &= ~(masked | (mine.isneginf() & masked.any(-1, keepdim=True)))
    if (counted := outputs.counted_positions(theirs, output, batch)) is not None:
        counts &= counted.reshape(*counted.shape, *[1] * (theirs.ndim - 2))
    logits = outputs.as_logits(name, theirs, batch) is not None
    rows = same = tokens = nats = counts.new_zeros(())
    if classes or logits or outputs.may_be_logits(name, theirs, batch):
        rows = counts.any(-1)
        same = rows & (mine.argmax(-1) == theirs.argmax(-1))
    if logits and theirs.ndim == 3 and theirs.shape[-1] >= _VOCABULARY:
        tokens, nats = rows, _kl(mine.detach(), theirs, ~counts)
    mine, theirs = mine.where(counts, 0), theirs.where(counts, 0)
    if logits and name:
        # A softmax ignores an offset, and a language model's logits may be mostly offset.
        number = counts.sum(-1, keepdim=True).clamp(min=1)
        mine, theirs = ((t - t.sum(-1, keepdim=True) / number) * counts for t in (mine, theirs))
    change, size = _squared_norms(mine, theirs)
    return [t.sum().to(size.dtype) for t in (counts, change, size, rows, same, tokens, nats)]


def divergence(output: Any, taught: Any, batch: Batch, hedged: bool = False) -> Tensor:
    """Return the KL divergence of logits, plus the squared error of other outputs.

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
