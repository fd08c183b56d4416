"""A model together with its data, and the one number that says how good it is."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import nn

from wlra_compress.calibration.running.modes import in_mode
from wlra_compress.calibration.running.outputs import prediction
from wlra_compress.calibration.running.reading import BatchReader
from wlra_compress.distributed import Communicator
from wlra_compress.hosts.transformers.companions import Companions, Pooling
from wlra_compress.layers.dtypes import Dtypes
from wlra_compress.pipeline.verdict import Comparison, Judge, Verdict
from wlra_compress.pipeline.verdict.judge import Transcriber
from wlra_compress.progress import track
from wlra_compress.tasks.preprocessing import Preprocessing
from wlra_compress.training.evaluation import evaluate

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, PreTrainedTokenizerBase, ProcessorMixin

SplitName = Literal["calibration", "tuning", "validation", "test", "all", "example"]
"""An "example" may end after the first batch of calibration, where the others take long to make."""
TaskMetric = Literal["accuracy", "perplexity", "r2", "agreement", "fidelity", "word accuracy"]

# The share of the training data that max_drop is measured on.
VALIDATION_SHARE = 0.1


@dataclass(frozen=True)
class Task:
    model: nn.Module
    batches: Callable[[SplitName], Iterable[Any]]
    """Makes a split's batches, which can be iterated over many times."""
    metric: TaskMetric
    dtypes: Dtypes
    chance: float = 0.0
    """The accuracy of guessing."""
    processor: "PreTrainedTokenizerBase | BaseImageProcessor | ProcessorMixin | None" = None
    """The tokenizer or the processor of a Hugging Face model."""
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    notes: Sequence[str] = ()
    """How the data was read, such as which column is the label."""
    companions: Companions | None = None
    pooling: Pooling | None = None
    transcriber: Transcriber | None = None

    def pool(self, model: nn.Module) -> nn.Module:
        """Let `model`, and its copies, give embeddings if the task is a sentence encoder's."""
        if self.pooling is not None:
            model.register_forward_hook(self.pooling, with_kwargs=True)
        return model

    def write_inputs(self, model: Any, folder: Path) -> None:
        """Write the preprocessing, any tokenizer or image processor, and the library's files."""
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

    def judge(self, model: nn.Module, batches: Iterable[Any], generates: bool = False) -> Verdict:
        """Compare `model` with the dense one. If it `generates`, the verdict has samples."""
        comparison = Comparison(labelled=self.labelled)
        judge = Judge(comparison, Communicator(False), generates, transcriber=self.transcriber)
        read = track(BatchReader(batches, model), "Evaluating", show=True)
        judge.run(self.model, lambda: nullcontext(model), read)
        return judge.verdict()

    def quality(self, model: nn.Module, batches: Iterable[Any]) -> float:
        if self.metric == "r2":
            return _r_squared(model, batches)
        if self.labelled:
            return getattr(evaluate(model, batches), self.metric)
        return 1.0 if model is self.model else self._similarity(self.judge(model, batches))

    def qualities_in(self, verdict: Verdict) -> tuple[float, float] | None:
        """Return the dense and the compressed model's quality, if `verdict` has measured them."""
        if not self.labelled:
            return 1.0, self._similarity(verdict)
        for measure in (*verdict.measures, *verdict.uninformative):
            is_whole = measure.metric == self.metric and not measure.output
            if is_whole and measure.before is not None and measure.after is not None:
                return measure.before, measure.after
        return None

    def _similarity(self, verdict: Verdict) -> float:
        """Return the share of top predictions that stay, 1 − word error, or 1 − change²."""
        if self.metric == "word accuracy":
            return 1 - verdict.measures[0].loss
        if self.metric == "agreement":
            return verdict.agreement or 0.0
        return math.nan if verdict.output_change is None else 1 - verdict.output_change**2


def _r_squared(model: nn.Module, batches: Iterable[Any]) -> float:
    """Return R², the mean over the targets of 1 − squared error / variance."""
    with torch.no_grad(), in_mode(model, training=False):
        read = track(BatchReader(batches, model), "Evaluating", show=True)
        pairs = [(prediction(batch.run(model)), batch.target) for batch in read]
    found, wanted = (torch.cat(parts).cpu().double() for parts in zip(*pairs, strict=True))
    error, spread = found.view_as(wanted) - wanted, wanted - wanted.mean(0)
    errors, variances = error.square().sum(0), spread.square().sum(0)
    return float(1 - (errors / variances)[variances > 0].mean())
