"""`wlra compress --stream`: make a model smaller that stays on disk, a block at a time."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from wlra_compress.calibration.scope import free_bytes
from wlra_compress.cli.outcome import Outcome, print_notes
from wlra_compress.cli.saving import check_companions, check_model_folder
from wlra_compress.cli.scores import describe_data
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.companions import Companions
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.hosts.transformers.streaming import CheckpointSource, ShardSink, StreamResult
from wlra_compress.layers import stored_numbers
from wlra_compress.lowrank.precision import dtype_for_passes
from wlra_compress.options import Size
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.streaming.source import StreamOptions
from wlra_compress.pipeline.verdict import Judged
from wlra_compress.storage.folder import UNFINISHED
from wlra_compress.tasks.opening import open_task
from wlra_compress.tasks.readers.models import NamedModel
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.task import Task
from wlra_compress.text import describe_bytes, printable

_EXTRA_BYTES = {False: 2, True: 10}
"""The extra bytes that compressing in memory takes for a weight, without and with distillation."""


def why_stream(source: NamedModel, settings: Settings, out: Path) -> str:
    """Return the reason to stream although no flag says so, or "" if there is none."""
    if not source.may_be_pretrained:
        return ""
    if (out / UNFINISHED).exists():
        return f"{printable(out)} holds an unfinished job"
    # A model that cannot be read in parts has its errors from the usual way of loading it.
    with suppress(Error):
        stored, device = StoredModel(source.name), torch.device(settings.device)
        itemsize = dtype_for_passes(settings.dtype, stored.dtype, device).itemsize
        distils = settings.quantizes and settings.distill_epochs != 0
        needed = stored_numbers(stored.model) * (itemsize + _EXTRA_BYTES[distils])
        if needed > (free := free_bytes(device)):
            sizes = map(describe_bytes, (needed, free))
            return "In memory this would take about {}, and {} are free".format(*sizes)
    return ""


def stream_source(
    source: NamedModel, settings: Settings, out: Path, latency: bool
) -> Outcome | None:
    """Under torchrun, only process 0 returns an outcome."""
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
    with process_group(settings.device) as (rank, processes, device):
        named = {f.name for f in fields(StreamOptions)} & Settings.model_fields.keys()
        given = {name: getattr(settings, name) for name in named - {"batch_size", "device"}}
        options = StreamOptions(device=device, **given)
        task = open_task(replace(source, on_meta_device=True), settings)
        size = Size(**settings.size())
        job = CheckpointSource(source.name, out, size, options, settings.targets, settings.biases)
        task.pool(job.model)
        check_companions(out, task)
        companions = Companions.of(source.name, with_tokenizer=True)
        if not rank:
            print_notes(describe_data(task, settings.dataset))

        def add(staged: Path, result: StreamResult) -> None:
            companions.save(staged)
            task.write_inputs(None, staged)
            _outcome(task, settings, result).write(staged)

        data, test = (
            list(task.batches(split))[rank::processes] for split in ("calibration", "test")
        )
        result = job.run(data, CheckOptions(test), ShardSink(job, add, companions.files))
    return None if rank else _outcome(task, settings, result)


def _outcome(task: Task, settings: Settings, result: StreamResult) -> Outcome:
    sections = [str(result.report), *describe_data(task, settings.dataset)]
    sections.append(f"Model: {type(task.model).__name__}")
    data: dict[str, Any] = {
        "metric": task.metric,
        "data": list(task.notes),
        "report": result.report.to_dict(),
    }
    data |= verdict_data(task, result.report)
    data |= {"settings": settings.model_dump(mode="json"), "folder": str(result.folder)}
    return Outcome([*sections, f"Saved in {printable(result.folder)}"], data)


def verdict_data(task: Task, report: Judged) -> dict[str, Any]:
    """Return the keys of an outcome that give the verdict, and both models' loss or perplexity."""
    data: dict[str, Any] = {"harmed": report.harmed}
    if report.losses:
        is_log = task.metric == "perplexity"
        dense, small = (math.exp(min(x, 700)) if is_log else x for x in report.losses)
        data["perplexity" if is_log else "loss"] = {"dense": dense, "compressed": small}
    return data


@contextmanager
def process_group(device: str) -> Iterator[tuple[int, int, str]]:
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
