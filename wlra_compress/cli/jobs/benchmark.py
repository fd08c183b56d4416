"""The steps that jobs share: calibrating a task's model, and scoring what comes of it."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from wlra_compress.cli.jobs.outcome import Outcome
from wlra_compress.cli.options import Seed, Tuning
from wlra_compress.cli.settings import Settings
from wlra_compress.cli.tasks.task import Metric, Task
from wlra_compress.errors import Error
from wlra_compress.layers import stored_numbers
from wlra_compress.options.method import GatherOptions, SolveOptions
from wlra_compress.pipeline import report_text
from wlra_compress.pipeline.compressor import Compressor, Result
from wlra_compress.pipeline.report import LARGE_CHANGE, LEAST_AGREEMENT, Report
from wlra_compress.running.reading import BatchReader
from wlra_compress.solving.methods import METHODS
from wlra_compress.text import printable, table
from wlra_compress.training.evaluation import METRIC_SIGNS
from wlra_compress.training.tuning import finetune

_AMBIGUOUS_DROP = 0.5
_FEW_EXAMPLES = 100
_LARGE_DROP, _LARGE_RISE = 0.05, 1.25
"""In accuracy or R², and in perplexity."""
_MEANINGS = {
    "agreement": " Agreement is the share of top predictions that equal the dense model's.",
    "fidelity": " The change is the norm of the outputs' error, over that of the dense outputs.",
}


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
    """Over the dense model's, where both were timed."""

    @property
    def final(self) -> float:
        return self.quality if self.tuned is None else self.tuned


class Benchmark:
    """Holds a task's batches and its dense score, against which compressed models are set."""

    def __init__(self, task: Task, settings: Settings) -> None:
        self.task, self._settings, self.dataset = task, settings, settings.dataset
        _check_drop(settings.max_drop, task.metric)
        self._calibration = task.batches("calibration")
        self.test = task.batches("test")

    @cached_property
    def dense(self) -> Score:
        model = self.task.model
        quality = self.task.quality(model, self.test)
        return Score("dense", stored_numbers(model), 1.0, quality, bytes=self.task.dtypes.bytes)

    def compressor(self, method: str, **more: Any) -> Compressor:
        options = self._settings.of(GatherOptions, SolveOptions, Seed) | more | {"method": method}
        if isinstance(ranks := self._settings.rank, dict):
            options["targets"] = options["targets"] or list(ranks)
        return Compressor(self.task.model, self._calibration, **options)

    def dry_run(self) -> None:
        """Meet, without calibrating, the refusals of layer names, sizes and memory."""
        self.compressor(self._settings.method)
        size = self._settings.size()
        if "max_drop" not in size:
            self.compressor("svd", held_out=False).compress(**size | {"distill_epochs": 0})

    def compress(self) -> Result:
        """Compress by the method and to the size that the settings give."""
        size = self._settings.size()
        if "max_drop" in size:
            task, validation = self.task, self.task.batches("validation")
            metric = task.metric if task.metric in METRIC_SIGNS else task.quality
            size |= {"metric": metric, "validation": validation}
            if task.metric == "perplexity" and isinstance(self._settings.max_drop, str):
                size["max_drop"] *= task.quality(task.model, validation)
        compressor = self.compressor(self._settings.method)
        return self.task.dtypes.compress(compressor, **size)

    def score(self, result: Result) -> Score:
        """Measure the result, and tune it in place if the settings ask for that."""
        quality, tuned = self.task.quality(result.model, self.test), None
        if self._settings.tune_epochs:
            teacher, data = (
                None if self.task.labelled else self.task.model,
                self.task.batches("tuning"),
            )
            epochs, lr, seed = self._settings.of(Tuning, Seed).values()
            finetune(result.model, data, epochs=epochs, lr=lr, teacher=teacher, seed=seed)
            self.task.dtypes.round_as_saved(result.model)
            tuned = self.task.quality(result.model, self.test)
        report = result.report
        sizes = report.parameters_after, report.compression
        return Score(report.method, *sizes, quality, tuned, report.bytes_after)

    def is_harmed(self, report: Report, score: Score) -> bool:
        """Go by the labels of the test split. Without any, the report knows best until tuning."""
        metric, quality = self.task.metric, score.final
        if metric == "perplexity":
            return not quality <= _LARGE_RISE * self.dense.quality
        if self.task.labelled:
            return not quality >= self.dense.quality - _LARGE_DROP - 1e-9
        if metric == "fidelity":
            return not shown_value(quality, metric) < LARGE_CHANGE
        if score.tuned is None and report.divergence is not None:
            return bool(report.harmed)
        return quality < LEAST_AGREEMENT

    def verdict(self, report: Report, score: Score) -> str:
        metric = self.task.metric
        qualities = [self.dense.quality] * self.task.labelled + [score.final]
        figures = " -> ".join(format_quality(quality, metric) for quality in qualities)
        harmed = self.is_harmed(report, score)
        lines = [report_text.verdict(report, harmed), f"Test {metric_name(metric)}: {figures}"]
        return "\n".join(lines + [f"Warning: {report_text.advice(report)}"] * harmed)

    def table(self, scores: Sequence[Score]) -> str:
        metric, by_bytes = self.task.metric, self._settings.quantizes
        timed = any(score.speed for score in scores)
        rows = []
        for score in (self.dense, *scores):
            size = score.bytes if by_bytes else score.parameters
            smaller = self.dense.bytes / score.bytes if by_bytes else score.compression
            qualities = [score.quality, *[score.tuned] * bool(self._settings.tune_epochs)]
            row = [score.method, f"{size:,}", f"{smaller:.1f}x"]
            row += [format_quality(quality, metric) for quality in qualities]
            rows.append(row + [f"{score.speed or 1:.2f}x"] * timed)
        header = [
            "method",
            "bytes" if by_bytes else "parameters",
            "smaller",
            f"test {metric_name(metric)}",
        ]
        header += ["after tuning"] * bool(self._settings.tune_epochs) + ["speed"] * timed
        return f"{table(header, rows)}\n{footnote(self.task, self.test)}"

    def outcome(
        self,
        sections: list[str],
        scores: Sequence[Score],
        **more: Any,
    ) -> Outcome:
        """What was taken from the data goes before the last of `sections`."""
        data: Any = {"metric": self.task.metric, "data": list(self.task.notes)}
        data["scores"] = [asdict(score) for score in (self.dense, *scores)]
        data["settings"] = self._settings.model_dump(mode="json")
        sections = [*sections[:-1], *describe_data(self.task, self.dataset), sections[-1]]
        return Outcome(sections, data | more, self.warnings())

    def warnings(self) -> list[str]:
        chance = self.task.chance
        least = min(2 * chance, chance + 0.1)
        if not (chance or self.task.metric == "r2") or not self.dense.quality <= least:
            return []
        return [
            "The dense model is hardly better than guessing. Check that the data, its scaling"
            " (--normalize) and the architecture (--activation, --model) are those of its training."
        ]


def metric_name(metric: Metric) -> str:
    """People are shown the change in output. Fidelity, 1 less its square, is for programs."""
    return "change in output" if metric == "fidelity" else metric


def shown_value(quality: float, metric: Metric) -> float:
    return abs(1 - quality) ** 0.5 if metric == "fidelity" else quality


def format_quality(value: float | None, metric: Metric) -> str:
    if value is None:
        return ""
    return format(
        shown_value(value, metric), {"perplexity": ",.2f", "r2": ".4f"}.get(metric, ".2%")
    )


def footnote(task: Task, batches: Iterable[Any], everything: bool = False) -> str:
    """Say what a figure of quality was measured on, and what it means."""
    count = sum(batch.size for batch in BatchReader(batches, task.model))
    where = "with any that trained or calibrated" if everything else "of the test split"
    few = count < _FEW_EXAMPLES and task.metric != "perplexity"
    remarks = " So few give only a rough figure." * few + _MEANINGS.get(task.metric, "")
    return f"Measured on {count:,} example{'s' * (count > 1)} {where}.{remarks}"


def describe_data(task: Task, name: str) -> list[str]:
    """Return a section that says what was taken for what, if there was any choice."""
    return ["\n".join(map(printable, [f"Data: {name}", *task.notes]))] if task.notes else []


def _check_drop(drop: float | str | None, metric: Metric) -> None:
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
