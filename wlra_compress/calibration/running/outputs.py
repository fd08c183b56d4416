"""Finds the predictions in whatever a model returns."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.calibration.running.batches import IGNORED, OWN_FORWARD, Batch
from wlra_compress.errors import Error
from wlra_compress.lowrank.precision import working_dtype

_RESHAPES = ("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select", "ToCopy", "Clone")
VOCABULARY = 256
"""From this many scores at each position, the classes are taken for tokens."""
_IMPOSSIBLE = -1e4
_MASK_LEAD, _ALWAYS_MASK = 50, -1e8
_INSIDES = ("hidden_states", "attentions", "past_key_values", "router_logits")
"""What Hugging Face models return beside their predictions."""
_EMBEDDING = re.compile("hidden|embed|pooler|feature")
_BY_PRODUCT = re.compile(
    r"states?(\.|$)|^(log_)?prob(s|abilities)?$|mems|cache|attn|attention|loss"
    r"|^(enc|encoder|init|intermediate|auxiliary)_"
)
"""Beside logits, outputs with such names are steps on the way to them, or follow from them."""


def parts_of(output: Any) -> dict[str, Any]:
    """Name the top-level parts of a tensor, sequence, mapping or dataclass."""
    if isinstance(output, Tensor):
        return {"": output}
    if isinstance(output, Mapping):
        return {str(key): value for key, value in output.items()}
    if is_dataclass(output):
        return {field.name: getattr(output, field.name) for field in fields(output)}
    if isinstance(output, tuple | list):
        names = getattr(output, "_fields", range(len(output)))
        return {str(name): value for name, value in zip(names, output, strict=True)}
    return getattr(output, "__dict__", {})


def predictions(output: Any, required: bool = True) -> dict[str, Tensor]:
    """Return the output's floating-point tensors. Logits come first, without their by-products."""
    # The top level comes first.
    tensors = dict(sorted(_floats(output), key=lambda pair: "." in pair[0]))
    arrays = {name: value for name, value in tensors.items() if value.ndim}
    if required and not tensors:
        raise Error(
            f"The model returned a {type(output).__name__} with no floating-point tensor in it. "
            f"Pass {OWN_FORWARD} that returns its logits, predictions or embeddings."
        )
    logits = {name: value for name, value in arrays.items() if name.endswith("logits")}
    heads = (name for name in arrays if not (_BY_PRODUCT.search(name) or is_embedding(name)))
    return logits | {name: arrays[name] for name in heads} if logits else arrays or tensors


def is_embedding(name: str) -> bool:
    """Tell whether an output's name says that its last axis is one vector of learned features."""
    return bool(_EMBEDDING.search(name))


def shared_name(name: str) -> str:
    """Name an output alike for all examples, where a model returns a mapping for each."""
    return re.sub(r"^\d+\.(?=\D)", "", name)


def example_axis(tensor: Tensor, batch: Batch) -> int:
    """Return the axis of an output that runs over the examples, or else its first."""
    return batch.dim if tensor.shape[batch.dim : batch.dim + 1] == (batch.size,) else 0


def _floats(output: Any, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    for name, value in parts_of(output).items():
        if isinstance(value, Tensor):
            yield from [(prefix + name, value)] if value.is_floating_point() else []
        elif _is_container(value) and not name.endswith(_INSIDES):
            yield from _floats(value, f"{prefix}{name}.")


def _is_container(value: Any) -> bool:
    return isinstance(value, Mapping | tuple | list) or is_dataclass(type(value))


def prediction(output: Any) -> Tensor:
    """Return the first of `predictions`, in at least float32."""
    return widened(next(iter(predictions(output).values())))


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(working_dtype(tensor.dtype))


def own_loss(output: Any) -> Tensor | None:
    """Return the loss that the model computed itself, if it did."""
    parts = parts_of(output)
    value = parts.get("loss", parts.get("0", parts.get("")))
    # A detector in train mode returns the terms of its loss.
    if value is None and parts and all(name.startswith("loss") for name in parts):
        value = sum(parts.values())
    return value if isinstance(value, Tensor) and value.ndim == 0 else None


def unsquashed(scores: Tensor) -> Tensor:
    """Undo a last sigmoid or softmax, which the graph behind `scores` shows."""
    node = scores.grad_fn
    while node is not None and node.name().startswith(_RESHAPES):
        node = node.next_functions[0][0]
    if node is not None and node.name().startswith("SigmoidBackward"):
        return scores.logit(eps=torch.finfo(scores.dtype).eps)
    if node is not None and node.name().startswith("SoftmaxBackward"):
        return scores.clamp(min=torch.finfo(scores.dtype).tiny).log()
    return scores


def as_logits(name: str, tensor: Tensor, batch: Batch) -> Tensor | None:
    """Return an output as logits for a softmax over its last axis, or None if it is none.

    It must be named as logits, or the batch must have a class for each of its rows.
    """
    labels = batch.target if isinstance(batch.target, Tensor) else None
    if tensor.ndim not in (2, 3) or tensor.shape[-1] < 2 or not batch.exclusive:
        return None
    if labels is not None and labels.shape == tensor.shape:
        return None
    classes = labels is not None and not labels.is_floating_point() and labels.numel()
    classed = classes is not False and classes == tensor.shape[:-1].numel()
    if not (classed or name.endswith("logits")):
        return None
    logits = widened(tensor)
    # The start and the end of an answer are choices among the positions.
    mask = batch.masks.get("attention_mask")
    if name in ("start_logits", "end_logits") and mask is not None and mask.shape == tensor.shape:
        return logits.masked_fill(~mask.to(logits.device), _IMPOSSIBLE)
    return logits


def is_logits(name: str, tensor: Tensor, batch: Batch) -> bool:
    """Tell whether an output is logits, for a softmax or for sigmoids."""
    return name.endswith("logits") or as_logits(name, tensor, batch) is not None


def has_one_unit(name: str, tensor: Tensor, batch: Batch) -> bool:
    """Tell whether an output is logits or an embedding, as a wide vector for each token is."""
    tokens = batch.inputs is not None and not batch.inputs.is_floating_point()
    is_wide = tensor.ndim == 3 and tensor.shape[-1] >= VOCABULARY
    return (tokens and is_wide) or is_embedding(name) or is_logits(name, tensor, batch)


def may_be_logits(name: str, tensor: Tensor, batch: Batch) -> bool:
    """Tell whether an output is a bare (examples, outputs) tensor that no label explains."""
    return not name and batch.target is None and tensor.ndim == 2 and tensor.shape[1] > 1


def aligned_labels(output: Any, labels: Tensor) -> Tensor:
    """Shift `labels` if the model's own loss scores each position against the next one."""
    loss, scores = own_loss(output), prediction(output).detach()
    if loss is None or labels.ndim != 2 or scores.shape[:-1] != labels.shape:
        return labels
    labels = labels.to(scores.device)
    options = labels, F.pad(labels[:, 1:], (0, 1), value=IGNORED)
    log_p = scores.log_softmax(-1).flatten(0, 1)
    losses = (F.nll_loss(log_p, option.flatten()) for option in options)
    misfits = [(each - loss.detach()).abs().nan_to_num(torch.inf) for each in losses]
    return torch.where(misfits[1] < misfits[0], options[1], options[0])


def counted_positions(tensor: Tensor, output: Any, batch: Batch) -> Tensor | None:
    """Return which of the (examples, positions) of an output are neither padded nor ignored."""
    if tensor.ndim < 3:
        return None
    masks = batch.masks
    # In an encoder-decoder model, the output follows the decoder's positions.
    decoder = ("decoder_", "tgt")
    named = any(str(key).startswith(decoder) for key in batch.named)
    if named or "encoder_last_hidden_state" in parts_of(output):
        masks = {key: mask for key, mask in masks.items() if key.startswith(decoder)}
    marks = list(masks.values())
    if (labels := batch.token_labels) is not None and labels.ndim == 2:
        marks.append(aligned_labels(output, labels).movedim(batch.dim, 0) != IGNORED)
    shape = tensor.movedim(batch.dim, 0).shape[:2]
    marks = [mark.to(tensor.device) for mark in marks if mark.shape == shape]
    return torch.stack(marks).all(0).movedim(0, batch.dim) if marks else None


def masked_entries(mine: Tensor, theirs: Tensor) -> Tensor | None:
    """Find any logits that `theirs` rules out, by -inf or by a huge negative number in both."""
    if not theirs.ndim or (theirs.is_cpu and theirs.min() >= _IMPOSSIBLE / 2):
        return None
    apart = theirs < -_MASK_LEAD * theirs.amax(-1, keepdim=True).abs()
    huge = (theirs < _IMPOSSIBLE / 2) & (apart | (theirs < _ALWAYS_MASK))
    return theirs.isneginf() | (huge & (mine < 0.99 * theirs))


def counted_entries(mine: Tensor, theirs: Tensor, output: Any, batch: Batch) -> Tensor:
    """Return which entries of the dense output `theirs` are finite, and not masked or padding."""
    counted = theirs.isfinite()
    if (masked := masked_entries(mine, theirs)) is not None:
        counted &= ~(masked | (mine.isneginf() & masked.any(-1, keepdim=True)))
    if (positions := counted_positions(theirs, output, batch)) is not None:
        counted &= positions.reshape(*positions.shape, *[1] * (theirs.ndim - 2))
    return counted
