"""Finds the predictions in whatever a model returns."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.batches import IGNORED, Batch
from wlra_compress.errors import Error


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


def predictions(output: Any) -> dict[str, Tensor]:
    """Return the logits if the output names any, and otherwise its floating-point tensors."""
    tensors = {
        name: value
        for name, value in parts_of(output).items()
        if isinstance(value, Tensor) and value.is_floating_point()
    }
    arrays = {name: value for name, value in tensors.items() if value.ndim}
    if not tensors:
        raise Error(
            f"The model returned a {type(output).__name__} with no floating-point tensor in it. "
            "Wrap the model so that it returns its logits, predictions or embeddings."
        )
    logits = {name: value for name, value in arrays.items() if name.endswith("logits")}
    return logits or arrays or tensors


def prediction(output: Any) -> Tensor:
    """Return the first of `predictions`, in at least float32."""
    return widened(next(iter(predictions(output).values())))


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def is_logits(name: str, tensor: Tensor, batch: Batch) -> bool:
    """Tell whether an output is named as logits, or the batch has a class for each of its rows."""
    if tensor.ndim < 2 or tensor.shape[-1] < 2:
        return False
    labels = batch.target
    classed = isinstance(labels, Tensor) and not labels.is_floating_point()
    return name.endswith("logits") or (classed and labels.numel() == tensor.shape[:-1].numel())


def counted_positions(tensor: Tensor, output: Any, batch: Batch) -> Tensor | None:
    """Return which of the (examples, positions) of an output are neither padded nor ignored."""
    if tensor.ndim < 3:
        return None
    masks = batch.masks
    # In an encoder-decoder model, the output follows the decoder's positions.
    decoder = ("decoder_", "tgt")
    if "encoder_last_hidden_state" in parts_of(output) or any(
        key.startswith(decoder) for key in batch.kwargs
    ):
        masks = {key: mask for key, mask in masks.items() if key.startswith(decoder)}
    marks = list(masks.values())
    if (labels := batch.token_labels) is not None and labels.ndim == 2:
        marks.append(labels.movedim(batch.dim, 0) != IGNORED)
    shape = tensor.movedim(batch.dim, 0).shape[:2]
    marks = [mark for mark in marks if mark.shape == shape]
    return torch.stack(marks).all(0).movedim(0, batch.dim) if marks else None
