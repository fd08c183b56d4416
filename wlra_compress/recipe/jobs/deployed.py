"""Times a model in the forms that it would be deployed in, beside the plain ones."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from wlra_compress.deployment.trials import difference, fastest_times
from wlra_compress.exporting import load_onnx_host
from wlra_compress.inference import for_inference
from wlra_compress.recipe.jobs.bench import format_quality
from wlra_compress.recipe.tasks.task import Split, Task
from wlra_compress.running.batches import device_of
from wlra_compress.running.outputs import prediction
from wlra_compress.running.reading import one_batch
from wlra_compress.tables import table


@torch.no_grad()
def time_deployed(
    task: Task, models: Mapping[str, nn.Module], split: Split, onnx_file: Path | None
) -> tuple[str, dict[str, Any]]:
    """Time `models`, the last one's `for_inference` copy and its `onnx_file`, on one batch."""
    *_, model = models.values()
    example = next(iter(task.batches(split)))
    fast, batch = for_inference(model, example), one_batch(example, model)
    runs: dict[str, Callable[[], Any]] = {
        name: partial(batch.run, each) for name, each in (*models.items(), ("for_inference", fast))
    }
    quality = task.quality(fast, task.batches(split))
    notes = {"for_inference": f"{task.metric} {format_quality(quality, task.metric)}"}
    seconds = fastest_times(runs, device_of(model))
    if onnx_file is not None:
        host = load_onnx_host()
        run = partial(host.Session(onnx_file).run, host.named_inputs(model, batch))
        change = difference(run()[0], prediction(batch.run(model)).cpu())
        notes[str(onnx_file)] = f"its outputs differ by {change:.2%}"
        # On its own, since each runtime's idle threads spin for a while.
        seconds |= fastest_times({str(onnx_file): run}, torch.device("cpu"))
    first = next(iter(seconds.values()))
    rows = [
        [n, f"{1e3 * s:,.2f}", f"{first / s:.2f}x", notes.get(n, "")] for n, s in seconds.items()
    ]
    header = ["run as", f"ms for {batch.size} examples", "speed over the first", "note"]
    return table(header, rows, "<>><"), {
        "examples": batch.size,
        "seconds": seconds,
        "quality": quality,
    }
