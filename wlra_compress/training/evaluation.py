"""Loss, accuracy and perplexity of a model on labelled data."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from wlra_compress.calibration.hooks import differentiable_input
from wlra_compress.calibration.running.batches import NO_BATCHES, Batch, Data, device_of
from wlra_compress.calibration.running.losses import class_scores
from wlra_compress.calibration.running.modes import in_mode, seeded
from wlra_compress.calibration.running.outputs import aligned_labels, prediction
from wlra_compress.calibration.running.reading import RunOptions
from wlra_compress.calibration.running.state import InferenceTensorCopies
from wlra_compress.errors import Error
from wlra_compress.layers.surgery.swap import unwrap
from wlra_compress.lowrank.precision import double
from wlra_compress.options import flattened
from wlra_compress.progress import track

Score: TypeAlias = str | Callable[[nn.Module, Any], float]

METRIC_SIGNS = {"accuracy": 1, "loss": -1, "perplexity": -1}


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` has measured."""

    loss: float
    """The mean over examples, or over tokens where each has a label."""
    accuracy: float | None
    """From 0 to 1, where the targets are classes."""
    perplexity: float | None
    """Where each token has a label, and the loss is not the caller's own."""
    examples: int

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@flattened
def evaluate(model: nn.Module, data: Data, *, run: RunOptions) -> Evaluation:
    """Measure `model` in eval mode, on this process's labelled `data` alone."""
    model, criterion = unwrap(model), run.criterion()
    # Sums of the loss, of what it is a mean over, of right answers and of labels.
    totals = double(torch.zeros(4, device=device_of(model)))
    examples, tokens, forward = 0, False, _Runner(model)
    with (
        seeded(0, model),
        InferenceTensorCopies(model).applied(),
        in_mode(model, training=False),
        torch.no_grad(),
    ):
        for batch in track(run.reader(data, model), "Evaluating", run.progress):
            output = forward(batch)
            with torch.enable_grad():
                mean = criterion.mean(output, batch).detach()
                counts = _right_answers(output, batch, criterion.ignored)
            tokens = tokens or bool(counts and batch.token_labels is not None and run.loss is None)
            right, labels = counts or (0, 0)
            weight = labels if tokens else criterion.examples(batch)
            mean, weight, right, labels = (_like(totals, x) for x in (mean, weight, right, labels))
            # A mean over no labels is NaN.
            terms = torch.stack([mean * weight, weight, right, labels])
            totals = totals + terms.where(weight > 0, 0)
            examples += batch.size
    total, weight_sum, right_sum, label_sum = totals.tolist()
    if not weight_sum:
        raise Error("All labels are ignored. Pass labelled examples." if examples else NO_BATCHES)
    mean = total / weight_sum
    perplexity = (math.inf if mean > 700 else math.exp(mean)) if tokens else None
    return Evaluation(mean, right_sum / label_sum if label_sum else None, perplexity, examples)


def score(model: nn.Module, data: Any, metric: Score, run: RunOptions) -> float:
    """Return the `metric` of `model` on `data`, with the sign that makes higher better.

    `run` says how the batches are read and fed to the model.
    """
    if callable(metric):
        with in_mode(model, training=False):
            return float(metric(model, data))
    options = {field.name: getattr(run, field.name) for field in fields(RunOptions)}
    value = getattr(evaluate(model, data, **options), metric)
    if value is None:
        raise Error(f"This data gives no {metric}. Pass metric='loss', or metric(model, data).")
    return METRIC_SIGNS[metric] * value


def _right_answers(output: Any, batch: Batch, ignored: int) -> tuple[Tensor, Tensor] | None:
    """Count the right predictions and the labels, if there are classes."""
    target, scores = batch.target, prediction(output)
    if not isinstance(target, Tensor) or target.is_floating_point() or not scores.ndim:
        return None
    unclassed = scores.shape[:1] + scores.shape[2:]
    if target.numel() not in (scores.numel(), scores.shape[:-1].numel(), unclassed.numel()):
        return None
    scores, target = class_scores(scores, aligned_labels(output, target))
    counted = target != ignored
    return ((scores.argmax(1) == target) & counted).sum(), counted.sum()


def _like(totals: Tensor, value: Tensor | int) -> Tensor:
    return double(value).to(totals) if isinstance(value, Tensor) else totals.new_full((), value)


@dataclass
class _Runner:
    """Runs a model, with a graph if its first outputs look like probabilities.

    Only a graph can tell probabilities from logits that happen to look like them.
    """

    model: nn.Module
    with_graph: bool | None = None

    def __call__(self, batch: Batch) -> Any:
        if not self.with_graph:
            output = batch.run(self.model)
            if self.with_graph is None:
                scores = prediction(output)
                self.with_graph = not ((scores < 0) | (scores > 1)).any()
            if not self.with_graph:
                return output
        with torch.enable_grad():
            return batch.map(differentiable_input).run(self.model)
