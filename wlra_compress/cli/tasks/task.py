"""A model together with its data, and the one number that says how good it is."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn

from wlra_compress.cli.dtypes import Dtypes
from wlra_compress.hosts.transformers.companions import Companions, Pooling
from wlra_compress.progress import track
from wlra_compress.recipe.preprocessing import Preprocessing
from wlra_compress.running.change import Change
from wlra_compress.running.modes import in_mode, trial_mode
from wlra_compress.running.outputs import prediction, predictions
from wlra_compress.running.reading import BatchReader
from wlra_compress.training.evaluation import evaluate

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
    companions: Companions | None = None
    pooling: Pooling | None = None

    def pool(self, model: nn.Module) -> nn.Module:
        """Let `model`, and its copies, give embeddings if the task is a sentence encoder's."""
        if self.pooling is not None:
            model.register_forward_hook(self.pooling, with_kwargs=True)
        return model

    def write_inputs(self, model: Any, folder: Path) -> None:
        """Write all that feeds `model`, and all that its library needs beside it."""
        self.preprocessing.save(folder)
        if self.processor is not None:
            self.processor.save_pretrained(folder)
            if generation := getattr(model, "generation_config", None):
                generation.to_json_file(folder / "generation_config.json")
        if self.companions is not None:
            self.companions.save(folder)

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
        """Return the share of top predictions that stay, or 1 less the squared relative change."""
        classes, change = self.metric == "agreement", Change()
        with trial_mode(model):
            for batch in track(BatchReader(batches, model), "Evaluating", show=True):
                first = dict(islice(predictions(batch.run(model)).items(), 1))
                part = Change.between(first, batch.run(self.model), batch, classes)
                change = Change.total([change, part.read()])
        return (change.agreement or 0.0) if classes else 1 - change.relative**2


def _explained(model: nn.Module, batches: Iterable[Any]) -> float:
    """Return R²: 1 less the squared error over the targets' variance."""
    with torch.no_grad(), in_mode(model, training=False):
        read = track(BatchReader(batches, model), "Evaluating", show=True)
        pairs = [(prediction(batch.run(model)), batch.target) for batch in read]
    found, wanted = (torch.cat(parts).cpu().double() for parts in zip(*pairs, strict=True))
    error, spread = found.view_as(wanted) - wanted, wanted - wanted.mean(0)
    return float(1 - error.square().sum() / spread.square().sum())
