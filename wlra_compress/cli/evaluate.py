"""`wlra evaluate`: the size, quality and speed of one model."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome
from wlra_compress.cli.scores import describe_data, footnote, format_quality, metric_name
from wlra_compress.errors import Error
from wlra_compress.text import WIDTH, describe_bytes, table

if TYPE_CHECKING:
    from torch import nn

    from wlra_compress.tasks.task import SplitName, Task


def evaluate(
    model: options.ModelArgument,
    *,
    everything: Annotated[
        bool, Option("--all", help="Measure on all of the data, not only on its test split.")
    ] = False,
    original: Annotated[
        str | None,
        Option(
            metavar="SOURCE", help="The dense model, to compare with. Unlabelled data needs it."
        ),
    ] = None,
    latency: Annotated[bool, Option(help="Time one batch, also on the fastest kernels.")] = True,
    onnx_file: Annotated[
        Path | None,
        Option(
            "--onnx",
            metavar="FILE",
            help="Time this export beside the dense model and its int8 in onnxruntime.",
        ),
    ] = None,
    inputs: options.DataFlags,
    reading: options.InputFlags,
) -> Outcome:
    """Measure a model's size, quality and speed.

    \b
    wlra evaluate runs/demo --data digits
    wlra evaluate runs/compressed --data unseen.txt --all
    """
    from wlra_compress.layers import stored_numbers
    from wlra_compress.layers.dtypes import cast_for_work
    from wlra_compress.tasks.exporting import with_scaling
    from wlra_compress.tasks.opening import open_task

    source, settings = options.source_and_settings(model, inputs, reading)
    first = replace(source, name=original or source.name)
    task = open_task(first, settings, like=source)
    models = [(original or source.name, task.model)]
    sizes = [task.dtypes.saved_bytes(task.model)]
    if original is not None:
        small = source.open(settings.activation).model
        sizes.append(cast_for_work(small, settings.dtype, settings.device).saved_bytes(small))
        models.append((source.name, task.pool(small.to(settings.device).eval())))
    elif not task.labelled:
        known = None if task.preprocessing.outputs else task.preprocessing.architecture
        raise Error(
            f"{settings.dataset} has no labels for this model, so it can only be compared with"
            " the model that it was made from. Name that with --original"
            f"{f' {known}' if known else ''}."
        )
    split: SplitName = "all" if everything else "test"
    batches = task.batches(split)
    scores, rows = [], []
    for (name, each), size in zip(models, sizes, strict=True):
        count, quality = stored_numbers(each), task.quality(each, batches)
        scores.append({"model": name, "parameters": count, "bytes": size, "quality": quality})
        rows.append([name, f"{count:,}", f"{size:,}", format_quality(quality, task.metric)])
    metric = metric_name(task.metric) if everything else f"test {metric_name(task.metric)}"
    listing = table(["model", "parameters", "bytes", metric], rows, width=WIDTH)
    sections = describe_data(task, settings.dataset)
    sections.append(f"{listing}\n{footnote(task, batches, everything)}")
    data: dict[str, Any] = {"metric": task.metric, "split": split, "data": list(task.notes)}
    data["scores"] = scores
    if latency:
        text, data["latency"] = _time_deployed(task, dict(models), split)
        sections.append(text)
    if onnx_file is not None:
        example = with_scaling(task, settings, next(iter(batches)), task.model, models[-1][1])
        text, data["onnx"] = _time_exported(task, models[-1][1], example, onnx_file)
        sections.append(text)
        seconds = data.setdefault("latency", {"seconds": {}})["seconds"]
        seconds[str(onnx_file)] = data["onnx"][-1]["seconds_for_batch"]
    return Outcome(sections, data)


def _time_deployed(
    task: "Task", models: "Mapping[str, nn.Module]", split: "SplitName"
) -> tuple[str, dict[str, Any]]:
    """Time `models`, and the last one's `for_inference` copy, on one batch."""
    import torch

    from wlra_compress.calibration.running.batches import device_of
    from wlra_compress.calibration.running.reading import one_batch
    from wlra_compress.deploy.inference import for_inference
    from wlra_compress.pipeline.latency import time_in_turns

    *_, model = models.values()
    example = next(iter(task.batches(split)))
    with torch.no_grad():
        fast, batch = for_inference(model, example), one_batch(example, model)
        quality = task.quality(fast, task.batches(split))
        timed = {**models, "for_inference": fast}
        runs = [partial(batch.run, each) for each in timed.values()]
        seconds = dict(zip(timed, time_in_turns(runs, device_of(model)), strict=True))
    notes = {"for_inference": f"{metric_name(task.metric)} {format_quality(quality, task.metric)}"}
    first = next(iter(seconds.values()))
    rows = [
        [n, f"{1e3 * s:,.2f}", f"{first / s:.2f}x", notes.get(n, "")] for n, s in seconds.items()
    ]
    header = ["run as", f"ms for {batch.size} examples", "speed over the first", "note"]
    data = {"examples": batch.size, "seconds": seconds, "quality": quality}
    return table(header, rows, "<>><", WIDTH), data


def _time_exported(
    task: "Task", model: "nn.Module", example: Any, path: Path
) -> tuple[str, list[dict[str, Any]]]:
    """Time the export of `model` in onnxruntime, beside the task's model if that is dense."""
    from wlra_compress.deploy.onnx.exporting import require_onnx
    from wlra_compress.layers.compressed import compressed_layers
    from wlra_compress.tasks.exporting import with_embeddings

    require_onnx()
    from wlra_compress.deploy.onnx.baselines import compare

    dense = None if compressed_layers(task.model) else task.model
    timings, size = compare(path, model, dense, example, with_embeddings(task.pooling))
    first = timings[0]
    rows = [
        [
            each.name,
            describe_bytes(each.file_bytes),
            f"{each.change:.2%}",
            f"{1e3 * each.seconds_for_one:,.2f}",
            f"{first.seconds_for_one / each.seconds_for_one:.2f}x",
            f"{1e3 * each.seconds_for_batch:,.2f}",
            f"{first.seconds_for_batch / each.seconds_for_batch:.2f}x",
        ]
        for each in timings
    ]
    header = ["in onnxruntime", "file", "change", "ms for 1", "speed", f"ms for {size}", "speed"]
    note = "The change is in the outputs on this batch, from the dense model's."
    if dense is None:
        note = (
            "The change is from the model in torch. Pass --original to compare with the dense one."
        )
    return f"{table(header, rows, '<>>>>>>', WIDTH)}\n{note}", [*map(asdict, timings)]
