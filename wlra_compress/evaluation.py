"""Loss, accuracy and perplexity of a model on labelled data."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from wlra_compress.calibration.batches import NO_BATCHES, Batch, Batches, Data, device_of
from wlra_compress.calibration.hooks import differentiable_input
from wlra_compress.calibration.losses import (
    Loss,
    LossFunction,
    class_scores,
)
from wlra_compress.calibration.outputs import aligned_labels, prediction
from wlra_compress.calibration.state import in_mode, seeded
from wlra_compress.errors import Error, check_choice
from wlra_compress.layers import unwrap
from wlra_compress.progress import track

Metric: TypeAlias = str | Callable[[nn.Module, Any], float]

_SIGNS = {"accuracy": 1, "loss": -1, "perplexity": -1}


@dataclass(frozen=True)
class Evaluation:
    loss: float
    """The mean over examples, or over tokens where each has a label."""
    accuracy: float | None
    """From 0 to 1, where the targets are classes."""
    perplexity: float | None
    """Where each token has a label, and the loss is not the caller's own."""
    examples: int

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def evaluate(
    model: nn.Module,
    data: Data,
    *,
    loss: LossFunction | None = None,
    reduction: str | None = None,
    batch_size: int = 128,
    batch_dim: int = 0,
    progress: bool = True,
) -> Evaluation:
    """Measure `model` in eval mode, on this process's `data` alone."""
    model, criterion = unwrap(model), Loss(loss, reduction)
    batches = Batches(data, model, batch_size, batch_dim)
    # Sums of the loss, of what it is a mean over, of right answers and of labels.
    totals = torch.zeros(4, dtype=torch.float64)
    examples, tokens = 0, False
    with seeded(0, device_of(model)), in_mode(model, training=False), torch.no_grad():
        for batch in track(batches, "Evaluating", progress):
            output = _run(model, batch)
            with torch.enable_grad():
                mean = float(criterion.mean(output, batch).detach())
                right, labels = _right_answers(output, batch, criterion.ignored)
            tokens = (batch.token_labels is not None and loss is None and labels > 0) or tokens
            weight = labels if tokens else int(criterion.examples(batch))
            if weight:
                totals += totals.new_tensor([mean * weight, weight, right, labels])
            examples += batch.size
    total, weight_sum, right_sum, label_sum = totals.tolist()
    if not weight_sum:
        raise Error("All labels are ignored. Pass labelled examples." if examples else NO_BATCHES)
    mean = total / weight_sum
    perplexity = (math.inf if mean > 700 else math.exp(mean)) if tokens else None
    return Evaluation(mean, right_sum / label_sum if label_sum else None, perplexity, examples)


def check_metric(metric: Metric) -> None:
    if not callable(metric):
        check_choice("metric", metric, _SIGNS)


def score(model: nn.Module, data: Any, metric: Metric, **options: Any) -> float:
    """Return `metric` with the sign that makes higher better. `options` go to `evaluate`."""
    if callable(metric):
        with in_mode(model, training=False):
            return float(metric(model, data))
    value = getattr(evaluate(model, data, **options), metric)
    if value is None:
        raise Error(f"This data gives no {metric}. Pass metric='loss', or metric(model, data).")
    return _SIGNS[metric] * value


def _right_answers(output: Any, batch: Batch, ignored: int) -> tuple[int, int]:
    """Count the right predictions and the labels, or give (0, 0) where there are no classes."""
    target, scores = batch.target, prediction(output)
    if not isinstance(target, Tensor) or target.is_floating_point() or not scores.ndim:
        return 0, 0
    unclassed = scores.shape[:1] + scores.shape[2:]
    if target.numel() not in (scores.numel(), scores.shape[:-1].numel(), unclassed.numel()):
        return 0, 0
    scores, target = class_scores(scores, aligned_labels(output, target))
    counted = target != ignored
    return int((scores.argmax(1) == target)[counted].sum()), int(counted.sum())


def _run(model: nn.Module, batch: Batch) -> Any:
    output = batch.run(model)
    lowest, highest = prediction(output).aminmax()
    if lowest < 0 or highest > 1:
        return output
    # Only a graph can tell probabilities from logits that happen to look like them.
    with torch.enable_grad():
        return batch.map(differentiable_input).run(model)
