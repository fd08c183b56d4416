"""Output gradients as labels sampled from the model would give, so that the data needs none.

Labels sampled from the model's own distribution p give gradients with covariance diag(p) - ppᵀ.
Noise with that covariance does the same and wastes no example, where a confident model would
nearly always draw its own prediction. Outputs that are not logits get white noise, as labels
sampled from a regressor would give, divided by each output's spread.

The noise is a function of the seed and of the example itself. Batch size, order, padding and
the split over processes therefore change nothing.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any
from zlib import crc32

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.outputs import (
    as_logits,
    counted_positions,
    may_be_logits,
    predictions,
    shared_name,
    widened,
)
from wlra_compress.calibration.running.spread import Scale

LARGEST_LEAD = 3.0
"""A logit's lead over the next is capped. Otherwise the few examples that a classifier is unsure of
would carry all the weight, though compression is a large enough change to upset the others."""

HEDGE = 0.75
"""A bare (examples, outputs) tensor with no labels may be logits or not. This share of its noise
takes it for logits, and the rest keeps every direction of a regressor's output in view."""

_CHUNK = 2**19
_OFFSETS = 2**18
_ODD = 0x2545F4914F6CDD1D


def sampled_gradients(
    output: Any, batch: Batch, seed: int, scales: Mapping[str, Scale]
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the model's outputs, and a gradient to send back from each."""
    keys = _example_keys(batch)
    found = predictions(output, required=False).items()
    outputs = {name: value for name, value in found if value.requires_grad and value.numel()}
    gradients = []
    for index, (name, tensor) in enumerate(outputs.items()):
        counted, keys = counted_positions(tensor, output, batch), keys.to(tensor.device)
        noise = _noise(tensor, _scramble(keys + index), counted, batch.dim, seed)
        if (logits := as_logits(name, tensor.detach(), batch)) is not None:
            noise = _through_softmax(noise, logits)
        elif may_be_logits(name, tensor, batch) and not scales:
            other = _noise(tensor, _scramble(~keys), None, batch.dim, seed)
            other = _through_softmax(other, widened(tensor.detach()))
            other = F.normalize(other, dim=-1).mul_(tensor.shape[-1] ** 0.5)
            noise = (1 - HEDGE) ** 0.5 * noise + HEDGE**0.5 * other
        if scale := scales.get(shared_name(name)):
            noise = scale.divide(noise, batch) * scale.weight
        if counted is not None:
            noise *= counted.reshape(*counted.shape, *[1] * (tensor.ndim - 2))
        gradients.append(noise.to(tensor.dtype))
    return list(outputs.values()), gradients


def _through_softmax(noise: Tensor, logits: Tensor) -> Tensor:
    """Give white `noise` the covariance diag(p) - ppᵀ, a few rows at a time to stay in cache."""
    width, noise = logits.shape[-1], noise.to(logits.dtype).contiguous()
    step = max(1, _CHUNK // width) if logits.is_cpu else logits.numel()
    parts = noise.view(-1, width).split(step), logits.reshape(-1, width).split(step)
    for rows, scores in zip(*parts, strict=True):
        _shape_noise_(rows, scores)
    return noise


def _shape_noise_(noise: Tensor, logits: Tensor) -> None:
    runner_up = logits.topk(2).values[..., 1:]
    p = logits.minimum(runner_up.clamp(min=-1e30) + LARGEST_LEAD).softmax(-1)
    noise.mul_(p.sqrt())
    noise.addcmul_(p, noise.sum(-1, keepdim=True), value=-1)
    # Each row gets its expected length, since that length weights the row's input. The
    # covariance keeps its trace, and is exact for two classes and a little flatter for more.
    length = (1 - torch.linalg.vector_norm(p, dim=-1, keepdim=True).square()).clamp(min=0).sqrt()
    noise.mul_(length / torch.linalg.vector_norm(noise, dim=-1, keepdim=True).clamp(min=1e-20))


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
    windows = _random_vector(seed, width, like.device).unfold(0, width, 1)
    rows = windows.index_select(0, offsets.flatten())
    rows = F.normalize(rows, dim=-1, out=rows).mul_(width**0.5)
    return rows.reshape(shape).movedim(0, dim)


@lru_cache(maxsize=4)
def _random_vector(seed: int, width: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(_OFFSETS + width, generator=generator, device="cpu").to(device)


def _example_keys(batch: Batch) -> Tensor:
    """Hash the unpadded part of each example's inputs to one integer."""
    inputs = [t.movedim(batch.dim, 0) for t in batch.all_inputs() if t.layout is torch.strided]
    inputs = [tensor.to(inputs[0].device) for tensor in inputs]
    if by_input := [_keys(tensor, batch) for tensor in inputs if len(tensor) == batch.size]:
        return torch.stack(by_input).sum(0)
    # The examples are no rows of any tensor, so each is known by its place in this batch.
    keys = [_keys(tensor.reshape(1, -1), batch) for tensor in inputs]
    keys = keys or [torch.tensor([crc32(repr(batch.args).encode())], device="cpu")]
    whole = torch.cat(keys).sum()
    return _scramble(whole + torch.arange(batch.size, device=whole.device))


def _keys(inputs: Tensor, batch: Batch) -> Tensor:
    has_positions = inputs.ndim > (2 if inputs.is_floating_point() else 1)
    if inputs.is_floating_point():
        inputs = inputs.float().contiguous().view(torch.int32)
    bits = (inputs if has_positions else inputs[:, None])[..., None].flatten(2).long()
    keys = (bits * _scramble(torch.arange(1, bits.shape[2] + 1, device=bits.device))).sum(2)
    masks = (mask for mask in batch.masks.values() if mask.shape == keys.shape)
    mask = next(masks, torch.ones_like(keys))
    return (_scramble(keys + mask.cumsum(1)) * mask).sum(1)


def _scramble(keys: Tensor) -> Tensor:
    for _ in range(2):
        keys = keys * _ODD
        keys = keys ^ (keys >> 29)
    return keys
