"""How much a model's outputs change, in figures that need no labels."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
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
from wlra_compress.scalars import read_together
from wlra_compress.training.divergence import ShapeChanged, paired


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
    left_out: float = 0
    """The outputs whose shape changed."""

    @classmethod
    def between(cls, output: Any, original: Any, batch: Batch) -> "Change":
        wanted, found, parts = predictions(original), predictions(output), []
        for name in (name for name in wanted if name in found):
            try:
                pair = paired(widened(found[name]), wanted[name], name, batch)
            except ShapeChanged:
                parts.append(cls(left_out=1))
            else:
                parts.append(cls(0, *_sums(name, *pair, original, batch)))
        return cls.total([cls(batch.size), *parts])

    @classmethod
    def total(cls, parts: Iterable["Change"]) -> "Change":
        return cls(*map(sum, zip(*(vars(part).values() for part in parts), strict=True)))

    def read(self) -> list[float]:
        sums: dict[str, Any] = vars(self)
        tensors = {name: value for name, value in sums.items() if isinstance(value, Tensor)}
        return [
            *(sums | dict(zip(tensors, read_together([*tensors.values()]), strict=True))).values()
        ]

    @property
    def relative(self) -> float:
        """The norm of the change over the norm of the original outputs."""
        return (self.squared_change / max(self.squared_size, 1e-300)) ** 0.5

    @property
    def agreement(self) -> float | None:
        return self.same_choices / self.choices if self.choices else None


def _sums(name: str, mine: Tensor, theirs: Tensor, output: Any, batch: Batch) -> list[Any]:
    if not mine.numel():
        return []
    counts = theirs.isfinite()
    if (masked := masked_entries(mine, theirs)) is not None:
        counts &= ~(masked | mine.isneginf())
    if (counted := counted_positions(theirs, output, batch)) is not None:
        counts &= counted.reshape(*counted.shape, *[1] * (theirs.ndim - 2))
    logits = as_logits(name, theirs, batch) is not None
    rows = same = counts.new_zeros(())
    if logits or may_be_logits(name, theirs, batch):
        rows = counts.any(-1)
        same = rows & (mine.argmax(-1) == theirs.argmax(-1))
    mine, theirs = mine.where(counts, 0), theirs.where(counts, 0)
    if logits and name:
        # A softmax ignores an offset, and a language model's logits may be mostly offset.
        number = counts.sum(-1, keepdim=True).clamp(min=1)
        mine, theirs = ((t - t.sum(-1, keepdim=True) / number) * counts for t in (mine, theirs))
    change, size = (torch.linalg.vector_norm(t).square() for t in (mine - theirs, theirs))
    return [t.sum().to(size.dtype) for t in (counts, change, size, rows, same)]
