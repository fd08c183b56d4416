"""What an example shows about a faster form of a model: how far its outputs move, if it can tell.

Each output is measured against its own spread about its own mean. So a forecast near 290 counts by
how much it varies, and boxes in pixels do not hide the scores beside them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.running.outputs import predictions, widened

EMBEDDING = "sentence_embedding"
"""A sentence encoder is judged by this output alone."""

LEAST_EXAMPLES, _LEAST_POSITIONS = 8, 64
NEEDED = (
    f"a batch of real inputs, with at least {LEAST_EXAMPLES} different examples or "
    f"{_LEAST_POSITIONS} tokens"
)
_NARROW = 16
_MOST_COLUMNS = 4096
_ROUNDING = 1e-6
_MASKED = -1e4


def judged(output: Any, inputs: Mapping[str, Any]) -> list[Tensor]:
    """Return a model's embeddings or predictions, without the positions that `inputs` pad."""
    found = predictions(output, required=False)
    if EMBEDDING in found:
        found = {EMBEDDING: found[EMBEDDING]}
    tensors = {name: widened(unpadded(_sampled(t), inputs)) for name, t in found.items()}
    return [_without_offset(t) if name.endswith("logits") else t for name, t in tensors.items()]


def unpadded(output: Tensor, inputs: Mapping[str, Any]) -> Tensor:
    """Turn (examples, positions, features) into the rows that an attention mask keeps."""
    mask = inputs.get("decoder_attention_mask", inputs.get("attention_mask"))
    if isinstance(mask, Tensor) and output.ndim == 3 and mask.shape == output.shape[:2]:
        return output[mask.to(output.device) != 0]
    return output


def joined(batches: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Join the `judged` outputs of several `batches`, as far as they have the same shapes."""
    alike: dict[tuple[int, torch.Size], list[Tensor]] = {}
    for outputs in batches:
        for index, output in enumerate(outputs):
            alike.setdefault((index, output.shape[1:]), []).append(torch.atleast_1d(output))
    return list(map(torch.cat, alike.values()))


def is_enough(outputs: Sequence[Tensor], examples: int) -> bool:
    """Tell whether the `judged` outputs of so many `examples` can vouch for a lower precision.

    Rows that repeat count once, so a placeholder of zeros is never enough.
    """
    least = LEAST_EXAMPLES if examples >= LEAST_EXAMPLES else _LEAST_POSITIONS
    return any(_distinct_rows(output) >= least for output in outputs)


def largest_change(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """Return the largest change among `judged` outputs, as a share of their `spread`.

    Each of a few columns or channels counts alone, and many count by their root mean square. It is
    infinite if the shapes differ, or the places of entries that are not finite.
    """
    if len(found) != len(expected):
        return math.inf
    return max(map(_change, found, expected), default=0.0)


def spread(output: Tensor) -> Tensor:
    """Return a standard deviation for each entry, in a shape that broadcasts to the output's.

    Nothing says which axis after the first holds the channels. A wrong one mixes channels, which
    gives a larger deviation, so the least over all those axes is taken. Positions count as
    samples, so one long example is enough. The `Spread` of calibration needs several examples.
    """
    output = torch.atleast_1d(output.detach()).nan_to_num(0, 0, 0)
    output, shape = output[:, None] if output.ndim == 1 else output, output.shape
    least = output.new_full((), math.inf)
    for axis in range(1, output.ndim):
        others = [other for other in range(output.ndim) if other != axis]
        deviation, mean = torch.std_mean(output, others, correction=0, keepdim=True)
        varies = deviation > _ROUNDING * mean.abs()
        # A channel that is constant here is measured against the others, or else against its size.
        usual = deviation[varies].median() if varies.any() else mean.abs().mean()
        least = least.minimum(deviation.where(varies, usual))
    return least.clamp(min=torch.finfo(output.dtype).tiny).reshape(least.shape[: len(shape)])


def _change(found: Tensor, expected: Tensor) -> float:
    if found.shape != expected.shape or not torch.equal(found.isfinite(), expected.isfinite()):
        return math.inf
    if not expected.numel():
        return 0.0
    squares = ((found - expected).nan_to_num(0, 0, 0) / spread(expected)).square()
    narrow = (axis for axis in range(1, squares.ndim) if squares.shape[axis] <= _NARROW)
    worst = (squares.movedim(axis, 0).flatten(1).mean(1).max() for axis in narrow)
    return math.sqrt(max(map(float, (squares.mean(), *worst))))


def _distinct_rows(output: Tensor) -> int:
    if not output.numel():
        return 0
    rows = output.detach().reshape(-1, output.shape[-1] if output.ndim > 1 else 1)
    return len(rows[:, :: -(-rows.shape[1] // 256)].nan_to_num(0).cpu().unique(dim=0))


def _sampled(output: Tensor) -> Tensor:
    """Take evenly spaced columns of a vocabulary, whose logits can outweigh the whole model."""
    if output.ndim < 2 or output.shape[-1] <= _MOST_COLUMNS:
        return output
    # An odd stride meets all of 2, 4 or 8 channels that are interleaved.
    return output[..., :: -(-output.shape[-1] // _MOST_COLUMNS) | 1].clone()


def _without_offset(logits: Tensor) -> Tensor:
    """A softmax ignores the offset of its logits, which is most of GPT-2's and of their change."""
    if logits.shape[-1:] <= (_NARROW,):
        return logits
    return logits - logits.where(logits > _MASKED, 0).mean(-1, keepdim=True)
