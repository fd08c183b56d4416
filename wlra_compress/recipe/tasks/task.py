"""A model together with its data, and the one number that says how good it is."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import nn

from wlra_compress.evaluation import evaluate
from wlra_compress.progress import track
from wlra_compress.recipe.dtypes import Dtypes
from wlra_compress.recipe.preprocessing import Preprocessing
from wlra_compress.running.modes import in_mode
from wlra_compress.running.outputs import counted_positions, prediction, predictions, widened
from wlra_compress.running.reading import BatchReader

Split = Literal["calibration", "tuning", "validation", "test", "all"]
Metric = Literal["accuracy", "perplexity", "r2", "agreement", "fidelity"]

# The share of the training data that max_drop is measured on.
VALIDATION_SHARE = 0.1


@dataclass(frozen=True)
class Task:
    model: nn.Module
    batches: Callable[[Split], Iterable[Any]]
    """Makes a split's batches, which can be gone through many times."""
    metric: Metric
    dtypes: Dtypes
    chance: float = 0.0
    """The accuracy of guessing."""
    processor: Any = None
    """The tokenizer or the image processor of a Hugging Face model."""
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    notes: Sequence[str] = ()
    """What was taken for what in the data."""

    @property
    def labelled(self) -> bool:
        """Whether quality is measured against the data, and not against the dense model."""
        return self.metric in ("accuracy", "perplexity", "r2")

    def quality(self, model: nn.Module, batches: Iterable[Any]) -> float:
        if self.metric == "r2":
            return _explained(model, batches)
        if self.labelled:
            return getattr(evaluate(model, batches), self.metric)
        return 1.0 if model is self.model else self._likeness(model, batches)

    def _likeness(self, model: nn.Module, batches: Iterable[Any]) -> float:
        """Return 1 less the share of predictions changed, or of the outputs' energy lost."""
        lost = total = 0.0
        with torch.no_grad(), in_mode(model, training=False):
            for batch in track(BatchReader(batches, model), "Evaluating", show=True):
                output = batch.run(self.model)
                name, expected = next(iter(predictions(output).items()))
                actual = predictions(batch.run(model))[name]
                if (counted := counted_positions(expected, output, batch)) is not None:
                    expected, actual = expected[counted], actual[counted]
                if self.metric == "agreement":
                    lost += float((actual.argmax(-1) != expected.argmax(-1)).sum())
                    total += len(expected)
                else:
                    lost += float(widened(actual - expected).square().sum())
                    total += float(widened(expected).square().sum())
        return 1 - lost / total if total else float(lost == 0)


def _explained(model: nn.Module, batches: Iterable[Any]) -> float:
    """Return R²: 1 less the squared error over the targets' variance."""
    with torch.no_grad(), in_mode(model, training=False):
        read = track(BatchReader(batches, model), "Evaluating", show=True)
        pairs = [(prediction(batch.run(model)), batch.target) for batch in read]
    found, wanted = (torch.cat(own).cpu().double() for own in zip(*pairs, strict=True))
    error, spread = found.view_as(wanted) - wanted, wanted - wanted.mean(0)
    return float(1 - error.square().sum() / spread.square().sum())
