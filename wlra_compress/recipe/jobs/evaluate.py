"""`wlra evaluate`: the size, quality and speed of one model."""

from dataclasses import replace
from pathlib import Path

from wlra_compress.errors import Error
from wlra_compress.layers import stored_numbers
from wlra_compress.recipe.dtypes import Dtypes
from wlra_compress.recipe.jobs.bench import describe_data, footnote, format_quality
from wlra_compress.recipe.jobs.deployed import time_deployed
from wlra_compress.recipe.jobs.outcome import Outcome
from wlra_compress.recipe.models import Source
from wlra_compress.recipe.settings import Settings
from wlra_compress.recipe.tasks import open_task
from wlra_compress.recipe.tasks.task import Split
from wlra_compress.tables import table


def evaluate_source(
    source: Source,
    settings: Settings,
    original: str | None,
    everything: bool,
    latency: bool = True,
    onnx_file: Path | None = None,
) -> Outcome:
    """Measure `source` on the test split, or on `everything`, and `original` beside it."""
    task = open_task(replace(source, name=original or source.name), settings, like=source)
    models = [(original or source.name, task.model)]
    sizes = [task.dtypes.bytes]
    if original is not None:
        model = source.open(settings.activation).model
        sizes.append(Dtypes(model, settings.dtype, settings.device).bytes)
        models.append((source.name, model.to(settings.device).eval()))
    elif not task.labelled:
        known = None if task.preprocessing.outputs else task.preprocessing.architecture
        raise Error(
            f"{settings.dataset} has no labels for this model, so it can only be compared with"
            " the model that it was made from. Name that with --original"
            f"{f' {known}' if known else ''}."
        )
    split: Split = "all" if everything else "test"
    batches = task.batches(split)
    scores = [
        (name, stored_numbers(m), size, task.quality(m, batches))
        for (name, m), size in zip(models, sizes, strict=True)
    ]
    rows = [
        [name, f"{count:,}", f"{size:,}", format_quality(q, task.metric)]
        for name, count, size, q in scores
    ]
    keys = ("model", "parameters", "bytes", "quality")
    sections = describe_data(task, settings.dataset)
    sections += [table([*keys[:3], task.metric if everything else f"test {task.metric}"], rows)]
    sections[-1] += f"\n{footnote(task, batches, everything)}"
    data = {
        "metric": task.metric,
        "split": split,
        "data": list(task.notes),
        "scores": [dict(zip(keys, score, strict=True)) for score in scores],
    }
    if latency or onnx_file:
        text, timings = time_deployed(task, dict(models), split, onnx_file)
        return Outcome([*sections, text], data | {"latency": timings})
    return Outcome(sections, data)
