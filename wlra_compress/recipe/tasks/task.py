"""A model together with its data, and the one number that says how good it is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import nn

from wlra_compress.evaluation import evaluate
from wlra_compress.progress import track
from wlra_compress.recipe.dtypes import Dtypes
from wlra_compress.running.modes import in_mode
from wlra_compress.running.outputs import counted_positions, predictions, widened
from wlra_compress.running.reading import BatchReader

Split = Literal["calibration", "tuning", "validation", "test", "all"]
Metric = Literal["accuracy", "perplexity", "agreement", "fidelity"]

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
    tokenizer: Any = None

    @property
    def labelled(self) -> bool:
        """Whether quality is measured against the data, and not against the dense model."""
        return self.metric in ("accuracy", "perplexity")

    def quality(self, model: nn.Module, batches: Iterable[Any]) -> float:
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
