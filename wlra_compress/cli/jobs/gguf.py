"""`wlra gguf`: quantize a Hugging Face model into a file for llama.cpp."""

import sys
from dataclasses import replace
from pathlib import Path

from wlra_compress.cli.jobs.benchmark import describe_data
from wlra_compress.cli.jobs.outcome import Outcome, check_writable
from wlra_compress.cli.jobs.stream import process_group, verdict_data
from wlra_compress.deploy.gguf.job import GgufJob, GgufOptions, file_limit
from wlra_compress.errors import Error
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.tasks.opening import open_task
from wlra_compress.tasks.readers.models import Source
from wlra_compress.tasks.settings import Settings
from wlra_compress.text import printable


def gguf_source(source: Source, settings: Settings, template: Path, out: Path) -> Outcome | None:
    """Under torchrun, only process 0 returns an outcome."""
    if not source.may_be_pretrained:
        raise Error(f"GGUF is made of a Hugging Face folder or name, and {source.name} is neither.")
    sizes = {out: file_limit(template, settings.max_bytes, settings.shrink)}
    check_writable(out.parent)
    with process_group(settings.device) as (rank, processes, device):
        task = open_task(replace(source, hollow=True), settings)
        given = {key: getattr(settings, key) for key in ("ignore", "dtype", "max_memory", "seed")}
        job = GgufJob(source.name, template, sizes, GgufOptions(device=device, **given))
        task.pool(job.model)
        sections = describe_data(task, settings.dataset)
        for section in () if rank else sections:
            print(section, file=sys.stderr)
        data, test = ([*task.batches(split)][rank::processes] for split in ("calibration", "test"))
        (result,) = job.run(data, CheckOptions(test))
    found = {"metric": task.metric, "data": list(task.notes), "report": result.to_dict()}
    sections = [str(result), f"Model: {type(task.model).__name__}"]
    found |= verdict_data(task, result)
    return None if rank else Outcome([*sections, f"Saved as {printable(out)}"], found)
