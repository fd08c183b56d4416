"""`wlra compress --stream`: make a model smaller that stays on disk, a block at a time."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import TypeVar

import torch
import torch.distributed as dist

from wlra_compress.calibration.memory import free_bytes, memory_needed
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.cli.outcome import Outcome, print_notes
from wlra_compress.cli.saving import check_companions, check_model_folder
from wlra_compress.cli.scores import describe_data
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.companions import quiet_loading
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.hosts.transformers.streaming import CheckpointSource, ShardSink
from wlra_compress.layers import stored_numbers
from wlra_compress.lowrank.precision import dtype_for_passes
from wlra_compress.options import GatherOptions, Size, SolveOptions
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.report import Report
from wlra_compress.pipeline.steps import Sink
from wlra_compress.pipeline.streaming.solver import SolvedPart
from wlra_compress.storage.folder import UNFINISHED
from wlra_compress.tasks.language import own_text
from wlra_compress.tasks.opening import open_task
from wlra_compress.tasks.readers.models import NamedModel
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.task import Task
from wlra_compress.text import describe_bytes, printable

Opened = TypeVar("Opened", bound=CheckpointSource)


def why_stream(source: NamedModel, settings: Settings, out: Path) -> str:
    """Return why to stream `source` into `out` although no flag says so, or else ""."""
    if not source.may_be_pretrained:
        return ""
    if (out / UNFINISHED).exists():
        return f"{printable(out)} holds an unfinished job"
    # A model that cannot be read in parts has its errors from the usual way of loading it.
    with suppress(Error):
        stored, device = StoredModel(source.name), torch.device(settings.device)
        dtype = dtype_for_passes(settings.dtype, stored.dtype, device)
        distils = bool(settings.distill_epochs)
        needed = memory_needed(stored_numbers(stored.model), dtype, distils)
        if needed > (free := free_bytes(device)):
            sizes = map(describe_bytes, (needed, free))
            return "In memory this would take about {}, and {} are free".format(*sizes)
    return ""


def stream_source(
    source: NamedModel, settings: Settings, out: Path, latency: bool
) -> Outcome | None:
    """Compress `source` into the folder `out`. Timing its `latency` is refused."""
    if not source.may_be_pretrained:
        raise Error(f"--stream reads a Hugging Face folder or name, and {source.name} is neither.")
    needs_whole_model = {
        f"--method {settings.method}": settings.method != "auto",
        "--latency": latency,
        "--tune-epochs": settings.tune_epochs > 0,
    }
    for flag, is_given in needs_whole_model.items():
        if is_given:
            raise Error(
                f"{flag} needs the whole model in memory. Leave it out, or pass --no-stream."
            )
    check_model_folder(out, source.path, settings.dataset)

    def sink_for(opened: CheckpointSource, task: Task) -> ShardSink:
        def add(staged: Path, report: Report) -> None:
            task.write_inputs(None, staged)
            _outcome(task, settings, report, out).write(staged)

        check_companions(out, task)
        return ShardSink(opened, add)

    return run_streamed(source, settings, out, Size(**settings.size()), CheckpointSource, sink_for)


def run_streamed(
    source: NamedModel,
    settings: Settings,
    out: Path,
    size: Size,
    kind: Callable[..., Opened],
    sink_for: Callable[[Opened, Task], Sink[SolvedPart, Report]],
) -> Outcome | None:
    """Open `source` as this `kind`, and compress it to `size` at `out`, as `settings` say.

    `sink_for` makes what writes the result. Under torchrun, only process 0 returns an outcome.
    """
    with _process_group(settings.device) as (rank, processes, device):
        gather = GatherOptions(**settings.of(GatherOptions), device=device)
        solve, run = SolveOptions(**settings.of(SolveOptions)), SeededRunOptions(seed=settings.seed)
        options = size, gather, solve, run
        with quiet_loading():
            opened = kind(source.name, out, settings.dtype, *options)
        task = open_task(replace(source, skeleton=opened.stored.skeleton()), settings)
        task.pool(opened.model)
        sink = sink_for(opened, task)
        if not rank:
            print_notes(describe_data(task, settings.dataset))
        if settings.dataset:
            data, test = ([*task.batches(s)][rank::processes] for s in ("calibration", "test"))
            report = opened.compress(data, CheckOptions(test), sink)
        else:
            report = opened.compress(own_text(source.length, settings), CheckOptions(), sink)
    return None if rank else _outcome(task, settings, report, out)


def _outcome(task: Task, settings: Settings, report: Report, out: Path) -> Outcome:
    sections = [str(report), *describe_data(task, settings.dataset)]
    sections += [f"Model: {type(task.model).__name__}", f"Saved in {printable(out)}"]
    data: dict[str, object] = {"metric": task.metric, "data": list(task.notes)}
    data |= {"report": report.to_dict(), "harmed": report.harmed}
    if report.losses:
        is_log = task.metric == "perplexity"
        dense, small = (math.exp(min(x, 700)) if is_log else x for x in report.losses)
        data["perplexity" if is_log else "loss"] = {"dense": dense, "compressed": small}
    data["settings"] = settings.model_dump(mode="json")
    return Outcome(sections, data | {"file" if out.is_file() else "folder": str(out)})


@contextmanager
def _process_group(device: str) -> Iterator[tuple[int, int, str]]:
    """Join the processes of torchrun, if it started this one. Each takes a GPU of its own."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield 0, 1, device
        return
    if device == "cuda":
        torch.cuda.set_device(device := f"cuda:{os.environ.get('LOCAL_RANK', 0)}")
    # One process may solve a large embedding while the others wait.
    backend = "cpu:gloo,cuda:nccl" if device.startswith("cuda") else "gloo"
    dist.init_process_group(backend, timeout=timedelta(hours=6))
    try:
        yield dist.get_rank(), dist.get_world_size(), device
    finally:
        dist.destroy_process_group()
