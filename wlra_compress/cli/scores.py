"""How the commands show a model's quality, and the data that it was measured on."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from wlra_compress.cli.outcome import Outcome
from wlra_compress.text import counted, printable, table

if TYPE_CHECKING:
    from wlra_compress.tasks.benchmark import Benchmark, Score
    from wlra_compress.tasks.task import Task, TaskMetric

_FEW_EXAMPLES = 100
_MEANINGS = {
    "agreement": " Agreement is the share of top predictions that equal the dense model's.",
    "fidelity": " The change is the outputs' error, over their spread about their own mean.",
    "word accuracy": " The word error is from the dense model's transcripts.",
}
_LOSSES = {"fidelity": "change in output", "word accuracy": "word error"}
"""People are shown these losses, where JSON has 1 − change² and 1 − word error."""


def metric_name(metric: "TaskMetric") -> str:
    """Name a metric for people."""
    return _LOSSES.get(metric, metric)


def shown_value(quality: float, metric: "TaskMetric") -> float:
    if metric == "word accuracy":
        return 1 - quality
    return abs(1 - quality) ** 0.5 if metric == "fidelity" else quality


def format_quality(value: float | None, metric: "TaskMetric") -> str:
    if value is None:
        return ""
    return format(
        shown_value(value, metric), {"perplexity": ",.2f", "r2": ".4f"}.get(metric, ".2%")
    )


def footnote(task: "Task", batches: Iterable[Any], everything: bool = False) -> str:
    """Say what a figure of quality was measured on, and what it means."""
    from wlra_compress.calibration.running.reading import BatchReader

    count = sum(batch.size for batch in BatchReader(batches, task.model))
    where = "with any that trained or calibrated" if everything else "of the test split"
    text = f"Measured on {counted(count, 'example')} {where}."
    if count < _FEW_EXAMPLES and task.metric != "perplexity":
        text += " So few give only a rough figure."
    return text + _MEANINGS.get(task.metric, "")


def describe_data(task: "Task", name: str) -> list[str]:
    """Return a section on how the data was read, such as which column is the label, if any."""
    name = name or "the model's own text"
    return ["\n".join(map(printable, [f"Data: {name}", *task.notes]))] if task.notes else []


def score_table(benchmark: "Benchmark", scores: Sequence["Score"]) -> str:
    """Lay out the dense model's size and quality above those of `scores`."""
    task, dense, settings = benchmark.task, benchmark.dense, benchmark.settings
    unit = "bytes" if settings.quantizes else "parameters"
    timed = any(score.speed for score in scores)
    rows = []
    for score in (dense, *scores):
        smaller = dense.bytes / score.bytes if settings.quantizes else score.compression
        row = {
            "method": score.method,
            unit: f"{getattr(score, unit):,}",
            "smaller": f"{smaller:.1f}x",
            f"test {metric_name(task.metric)}": format_quality(score.quality, task.metric),
        }
        if settings.tune_epochs:
            row["after tuning"] = format_quality(score.tuned, task.metric)
        if timed:
            row["speed"] = f"{score.speed or 1:.2f}x"
        rows.append(row)
    listing = table(list(rows[0]), [list(row.values()) for row in rows])
    return f"{listing}\n{footnote(task, benchmark.test)}"


def benchmark_outcome(
    benchmark: "Benchmark", sections: list[str], scores: Sequence["Score"], **more: Any
) -> Outcome:
    """Gather the scores and settings. The description of the data goes before the last section."""
    task, settings = benchmark.task, benchmark.settings
    data = {
        "metric": task.metric,
        "data": list(task.notes),
        "scores": [score.to_dict() for score in (benchmark.dense, *scores)],
        "settings": settings.model_dump(mode="json"),
    }
    sections = [*sections[:-1], *describe_data(task, settings.dataset), sections[-1]]
    return Outcome(sections, data | more, benchmark.warnings())
