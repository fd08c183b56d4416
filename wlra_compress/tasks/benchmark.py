"""Calibrating and compressing a task's model, and scoring the results on its test split."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.errors import Error
from wlra_compress.layers import stored_numbers
from wlra_compress.options import GatherOptions, Size, SolveOptions
from wlra_compress.pipeline.compressor import Compressor, Result
from wlra_compress.pipeline.own_text import check_batches, with_own_divergence
from wlra_compress.pipeline.report import Report
from wlra_compress.pipeline.solving.methods import METHODS
from wlra_compress.tasks.options import SeedOptions
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.task import Task, TaskMetric
from wlra_compress.training.evaluation import METRIC_SIGNS
from wlra_compress.training.tuning import finetune

_AMBIGUOUS_DROP = 0.5


@dataclass(frozen=True)
class Score:
    """One model on the test split. `tuned` is its quality after tuning, if it was tuned."""

    method: str
    parameters: int
    compression: float
    quality: float
    tuned: float | None = None
    bytes: int = 0
    speed: float | None = None
    """The speed as a multiple of the dense model's, if both were timed."""
    report: Report | None = None
    """A compressed model's report, with the verdict from the test split."""

    def to_dict(self) -> dict[str, Any]:
        figures = {name: value for name, value in vars(self).items() if name != "report"}
        return figures | {"harmed": self.report and self.report.harmed}


class Benchmark:
    """Compresses a task's model, and compares the results with the dense model's score."""

    def __init__(self, task: Task, settings: Settings) -> None:
        self.task, self.settings = task, settings
        _check_drop(settings.max_drop, task.metric)
        self._calibration = task.batches("calibration")
        self.test = task.batches("test")
        self._dense_quality: float | None = None

    @cached_property
    def dense(self) -> Score:
        model, quality = self.task.model, self._dense_quality
        quality = self.task.quality(model, self.test) if quality is None else quality
        size = self.task.dtypes.saved_bytes(model)
        return Score("dense", stored_numbers(model), 1.0, quality, bytes=size)

    def compressor(self, method: str, **changes: Any) -> Compressor:
        """Return a compressor with the settings' options, and any `changes` to them.

        The test split gives the verdict, so data is held out only to choose a size.
        """
        options = self.settings.of(GatherOptions, SolveOptions, SeedOptions) | {"method": method}
        options["held_out"] = None if Size(**self.settings.of(Size)).is_open else False
        options["dtypes"] = self.task.dtypes
        if isinstance(ranks := self.settings.rank, dict):
            options["targets"] = options["targets"] or list(ranks)
        return Compressor(self.task.model, self._calibration, **options | changes)

    def dry_run(self) -> None:
        """Raise any error about layer names, sizes or memory, without calibrating."""
        self.compressor(self.settings.method)
        size = self.settings.size()
        if not Size(**size).searches:
            self.compressor("svd").compress(**size | {"distill_epochs": 0})

    def compress(self) -> Result:
        """Compress by the method and to the size that the settings give."""
        size = self.settings.size()
        if "max_drop" in size:
            task, validation = self.task, self.task.batches("validation")
            metric = task.metric if task.metric in METRIC_SIGNS else task.quality
            size |= {"metric": metric, "validation": validation}
            if task.metric == "perplexity" and isinstance(self.settings.max_drop, str):
                size["max_drop"] *= task.quality(task.model, validation)
        return self.compressor(self.settings.method).compress(**size)

    def score(self, result: Result, generates: bool = False) -> Score:
        """Judge the result on the test split, after tuning it in place if the settings say so."""
        task, model, untuned = self.task, result.model, None
        if self.settings.tune_epochs:
            untuned, teacher = task.quality(model, self.test), None if task.labelled else task.model
            epochs, lr, seed = self.settings.tune_epochs, self.settings.tune_lr, self.settings.seed
            finetune(
                model, task.batches("tuning"), epochs=epochs, lr=lr, teacher=teacher, seed=seed
            )
            task.dtypes.saved_bytes(model)  # This rounds the tuned model as saving will.
        verdict = task.judge(model, self.test, generates)
        if generates and verdict.divergence is not None:
            own = self._own_text()
            verdict = with_own_divergence(verdict, task.model, lambda: nullcontext(model), own)
        report = replace(result.report, verdict=verdict)
        if qualities := task.qualities_in(report.verdict):
            self._dense_quality, final = qualities
        else:
            final = task.quality(model, self.test)
        first, tuned = (final, None) if untuned is None else (untuned, final)
        sizes = report.parameters_after, report.compression
        return Score(report.method, *sizes, first, tuned, report.bytes_after, report=report)

    def _own_text(self) -> list[Batch] | None:
        """Sample batches of a language model's own text, unless the test split is such."""
        if not self.settings.dataset:
            return None
        run = SeededRunOptions(seed=self.settings.seed)
        return check_batches(self.task.model, self.task.preprocessing.length or 0, run)

    def warnings(self) -> list[str]:
        chance = self.task.chance
        least = min(2 * chance, chance + 0.1)
        if not (chance or self.task.metric == "r2") or not self.dense.quality <= least:
            return []
        return [
            "The dense model is hardly better than guessing. Check that the data, its scaling"
            " (--normalize) and the architecture (--activation, --model) are those of its training."
        ]


def _check_drop(drop: float | str | None, metric: TaskMetric) -> None:
    if isinstance(drop, float) and drop >= _AMBIGUOUS_DROP and metric != "perplexity":
        raise Error(
            f"`max_drop={drop:g}` could mean {drop:g} or {100 * drop:g} points of {metric}. Pass "
            f"`max_drop={drop:g}%` for the first, or `max_drop={100 * drop:g}%` for the second."
        )


def usable_methods(task: Task) -> list[str]:
    return [name for name, method in METHODS.items() if task.labelled or not method.needs.labels]


def check_methods(task: Task, methods: Sequence[str]) -> None:
    usable = usable_methods(task)
    for method in methods:
        if method not in usable:
            raise Error(
                f"The method {method} needs labels, and the data has none for this model."
                f" Pass data with labels, or use one of: {', '.join(usable)}."
            )
