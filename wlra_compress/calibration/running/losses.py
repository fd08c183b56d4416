"""Turns any loss into a sum over examples, whose gradient is each example's own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.calibration.running.batches import IGNORED, Batch
from wlra_compress.calibration.running.outputs import own_loss, prediction, predictions, unsquashed
from wlra_compress.calibration.running.trees import tensors_in
from wlra_compress.errors import Error, check_choice, wrap_errors

LossFunction: TypeAlias = Callable[[Any, Any], Tensor]


@dataclass(frozen=True)
class Loss:
    """The caller's loss, or else the model's own, or else the default for the targets."""

    function: LossFunction | None = None
    reduction: str | None = None
    """Whether a scalar is the batch's "mean" or "sum", where the function does not say."""

    def __post_init__(self) -> None:
        if self.function is not None and not callable(self.function):
            raise Error(f"loss={self.function!r} cannot be called. Pass loss(output, target).")
        if self.reduction is not None:
            check_choice("reduction", self.reduction, ("mean", "sum"))

    def send_back(self, output: Any, batch: Batch) -> Tensor | int:
        """Backpropagate the gradients that the examples give one at a time, and count those."""
        value = self._value(output, batch)
        examples = self.examples(batch)
        if value.ndim or self._sums:
            value = value.sum()
        elif batch.token_labels is None or not _even_out_tokens(output, batch):
            value = value * _beside(value, examples)
        if value.requires_grad:
            value.backward()
        return examples

    def mean(self, output: Any, batch: Batch) -> Tensor:
        """Return the batch's mean loss."""
        value = self._value(output, batch)
        summed = value.ndim or self._sums
        return value.sum() / _beside(value, self.examples(batch)) if summed else value

    def examples(self, batch: Batch) -> Tensor | int:
        """Count the examples that have a label which is not ignored."""
        target = batch.target
        if not isinstance(target, Tensor) or target.is_floating_point() or not target.is_signed():
            return batch.size
        if target.ndim == 1 and len(target) == batch.size:
            return (target != self.ignored).sum()
        if target.ndim <= batch.dim or target.shape[batch.dim] != batch.size:
            return batch.size
        return (target != self.ignored).movedim(batch.dim, 0).flatten(1).any(1).sum()

    @property
    def ignored(self) -> int:
        """The label that counts for nothing."""
        return self._setting("ignore_index", IGNORED)

    @property
    def _sums(self) -> bool:
        reduction = self.reduction or self._setting("reduction", "mean")
        return self.function is not None and reduction == "sum"

    def _setting(self, name: str, default: Any) -> Any:
        """Read a setting from a loss module, or from a `functools.partial`."""
        keywords = getattr(self.function, "keywords", {})
        return getattr(self.function, name, keywords.get(name, default))

    def _value(self, output: Any, batch: Batch) -> Tensor:
        if self.function is not None:
            with wrap_errors("The loss failed", "It is called as loss(output, target)."):
                value = self.function(output, _beside(output, batch.target))
            if not isinstance(value, Tensor):
                raise Error(f"The loss returned a {type(value).__name__}. Return a tensor.")
            return value
        if (reported := own_loss(output)) is not None:
            return reported
        if not isinstance(batch.target, Tensor):
            raise Error(
                "The batches have no labels. Give (inputs, targets) or a 'labels' key. "
                "Without labels, use compress(method='auto') and finetune(teacher=model)."
            )
        scores, target = prediction(output), _beside(output, batch.target)
        shapes = f"shape {tuple(target.shape)} do not fit outputs of shape {tuple(scores.shape)}"
        fix = "Number classes from 0, give regression targets as floats, or pass loss=."
        with wrap_errors(f"Targets of {shapes}", fix):
            return _default_loss(scores, target)


def class_scores(scores: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Line up scores and class labels as (rows, classes) and (rows,)."""
    scores = unsquashed(scores)
    if scores.numel() == target.numel():
        # One logit is the log-odds of class 1.
        scores = F.pad(scores.reshape(-1, 1), (1, 0))
    elif scores.ndim > 2 and scores.shape[:-1] != target.shape:
        scores = scores.movedim(1, -1)
    return scores.reshape(-1, scores.shape[-1]), target.reshape(-1).to(scores.device, torch.long)


def _beside(output: Any, value: Any) -> Any:
    """Move a tensor to the device of `output`, which may not be that of the model's first layer."""
    found = tensors_in(output) if isinstance(value, Tensor) else []
    return value.to(found[0].device) if found else value


def _default_loss(scores: Tensor, target: Tensor) -> Tensor:
    if not target.is_floating_point():
        return F.cross_entropy(*class_scores(scores, target))
    if scores.squeeze().shape != target.squeeze().shape:
        raise ValueError("squared error needs equal shapes")
    return F.mse_loss(scores, target.reshape(scores.shape).to(scores.dtype))


def _even_out_tokens(output: Any, batch: Batch) -> bool:
    """Turn the gradient of a mean over all tokens into that of each example's own mean."""
    scores = next(iter(predictions(output).values()))
    labels = batch.token_labels
    assert labels is not None
    if not scores.requires_grad or scores.ndim != labels.ndim + 1:
        return False
    classes = -1 if scores.shape[:-1] == labels.shape else 1
    scores.register_hook(partial(_rescale, classes=classes, examples=batch.dim))
    return True


def _rescale(gradient: Tensor, classes: int, examples: int) -> Tensor:
    # The gradient shows which positions the loss used, however it shifts or masks its labels.
    used = gradient.any(classes, keepdim=True)
    counts = used.sum([axis for axis in range(used.ndim) if axis != examples], keepdim=True)
    return gradient * (counts.sum() / counts.clamp(min=1)).to(gradient.dtype)
