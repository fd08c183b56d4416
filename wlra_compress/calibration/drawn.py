"""Output gradients that need no labels.

Labels drawn from the model's own distribution p give gradients with covariance diag(p) - ppᵀ.
Noise with that covariance does the same and wastes no example, where a confident model would
nearly always draw its own prediction. Outputs that are not logits get white noise, as labels
drawn from a regressor would give.

The noise is a function of the seed and of the example itself. Batch size, order, padding and
the split over processes therefore change nothing.
"""

from functools import lru_cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.calibration.batches import Batch
from wlra_compress.calibration.outputs import (
    counted_positions,
    is_logits,
    predictions,
    widened,
)

LARGEST_LEAD = 3.0
"""A logit's lead over the next is capped. Otherwise the few examples that a classifier doubts
would carry all the weight, though compression is a large enough change to upset the others."""

_OFFSETS = 2**18
_ODD = 0x2545F4914F6CDD1D


def drawn_gradients(output: Any, batch: Batch, seed: int) -> tuple[list[Tensor], list[Tensor]]:
    """Return the model's outputs, and a gradient to send back from each."""
    keys = _example_keys(batch)
    outputs = {name: value for name, value in predictions(output).items() if value.requires_grad}
    gradients = []
    for index, (name, tensor) in enumerate(outputs.items()):
        counted = counted_positions(tensor, output, batch)
        noise = _noise(tensor, _scramble(keys + index), counted, batch.dim, seed)
        if is_logits(name, tensor, batch):
            noise = _through_softmax(noise, widened(tensor.detach()))
        if counted is not None:
            noise *= counted.reshape(*counted.shape, *[1] * (tensor.ndim - 2))
        gradients.append(noise.to(tensor.dtype))
    return list(outputs.values()), gradients


def _through_softmax(noise: Tensor, logits: Tensor) -> Tensor:
    runner_up = logits.topk(2).values[..., 1:]
    p = logits.minimum(runner_up.clamp(min=-1e30) + LARGEST_LEAD).softmax(-1)
    noise = noise.to(p.dtype).mul_(p.sqrt())
    noise.addcmul_(p, noise.sum(-1, keepdim=True), value=-1)
    # Each row gets its expected length, since that length weights the row's input. The
    # covariance keeps its trace, and is exact for two classes and a little flatter for more.
    length = (1 - torch.linalg.vector_norm(p, dim=-1, keepdim=True).square()).clamp(min=0).sqrt()
    return noise.mul_(
        length / torch.linalg.vector_norm(noise, dim=-1, keepdim=True).clamp(min=1e-20)
    )


def _noise(like: Tensor, keys: Tensor, counted: Tensor | None, dim: int, seed: int) -> Tensor:
    """Draw noise shaped like `like`, each row as a slice of one long random vector."""
    if like.ndim <= dim or like.shape[dim] != len(keys):
        return _noise(like[None], keys.sum()[None], None, 0, seed)[0]
    shape = like.movedim(dim, 0).shape
    width = shape[-1] if len(shape) > 1 else 1
    places = torch.arange(shape[1:].numel() // width, device=like.device)[None]
    if counted is not None and len(shape) == 3:
        places = counted.movedim(dim, 0).cumsum(1) - 1
    offsets = _scramble(keys[:, None] + places) % _OFFSETS
    rows = _random_vector(seed, width, like.device).unfold(0, width, 1)[offsets]
    rows = F.normalize(rows, dim=-1, out=rows).mul_(width**0.5)
    return rows.reshape(shape).movedim(0, dim)


@lru_cache(maxsize=4)
def _random_vector(seed: int, width: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(_OFFSETS + width, generator=generator, device="cpu").to(device)


def _example_keys(batch: Batch) -> Tensor:
    """Hash the unpadded part of each example's main input to one integer."""
    inputs = batch.inputs.movedim(batch.dim, 0)
    if inputs.is_floating_point():
        inputs = inputs.float().contiguous().view(torch.int32)
    mask = next((m for m in batch.masks.values() if m.shape == inputs.shape[:2]), None)
    bits = inputs.reshape(len(inputs), 1 if mask is None else mask.shape[1], -1).long()
    keys = (bits * _scramble(torch.arange(1, bits.shape[2] + 1, device=bits.device))).sum(2)
    if mask is None:
        return keys[:, 0]
    return (_scramble(keys + mask.cumsum(1)) * mask).sum(1)


def _scramble(keys: Tensor) -> Tensor:
    for _ in range(2):
        keys = keys * _ODD
        keys = keys ^ (keys >> 29)
    return keys
