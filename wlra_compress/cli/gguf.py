"""`wlra gguf`: quantize a Hugging Face model into a file for llama.cpp."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome, check_outputs, print_notes
from wlra_compress.cli.scores import describe_data
from wlra_compress.errors import Error
from wlra_compress.options import flag_fields
from wlra_compress.tasks.options import COMPRESS_OPTIONS, InputOptions
from wlra_compress.text import printable

_OFFERED = {"max_bytes", "shrink", "ignore", "max_memory", "seed", "text_columns", "header"}
_OFFERED |= {"encoding", "examples", "batch_size", "device", "dtype"}
_GROUPS = *COMPRESS_OPTIONS, InputOptions
GgufFlags: Any = options.flags(
    *_GROUPS, without={each.name for each in flag_fields(*_GROUPS)} - _OFFERED
)


def gguf(
    model: Annotated[str, Argument(metavar="SOURCE", help="A Hugging Face name or folder.")],
    *,
    template: Annotated[
        Path,
        Option(
            metavar="FILE", help="The same model's F16 or BF16 GGUF file, for all but the matrices."
        ),
    ],
    dataset: Annotated[
        str,
        Option("--data", metavar="FILE", help="Text or chats like those that the model will see."),
    ],
    out: Annotated[
        Path,
        Option(metavar="FILE", help="The GGUF file to write."),
    ] = Path("model.gguf"),
    length: Annotated[
        int | None, Option(metavar="N", help="Tokens in a window (256, if the model can).")
    ] = None,
    flags: GgufFlags,
) -> Outcome | None:
    """Quantize a language model into a GGUF file, for llama.cpp, Ollama and LM Studio.

    Give --max-bytes, or --shrink against the template. The model is read a block at a time, and
    after a kill the same command goes on. Get the template from the Hub, or from llama.cpp:

    \b
    python convert_hf_to_gguf.py my-llama/ --outtype f16 --outfile f16.gguf
    wlra gguf my-llama/ --template f16.gguf --data book.txt --max-bytes 90MB --out small.gguf
    """
    from wlra_compress.cli.streaming import process_group, verdict_data
    from wlra_compress.deploy.gguf.job import GgufSource, file_limit
    from wlra_compress.pipeline.holdout import CheckOptions
    from wlra_compress.pipeline.streaming.source import StreamOptions
    from wlra_compress.tasks.opening import open_task

    source, settings = options.source_and_settings(
        model, options.DataFlags(dataset, length=length), flags
    )
    if not source.may_be_pretrained:
        raise Error(f"GGUF is made of a Hugging Face folder or name, and {source.name} is neither.")
    limit = file_limit(template, settings.max_bytes, settings.shrink)
    check_outputs([out], source.name, settings.dataset)
    with process_group(settings.device) as (rank, processes, device):
        task = open_task(replace(source, on_meta_device=True), settings)
        given = {key: getattr(settings, key) for key in ("ignore", "dtype", "max_memory", "seed")}
        job = GgufSource(source.name, template, out, limit, StreamOptions(device=device, **given))
        task.pool(job.model)
        if not rank:
            print_notes(describe_data(task, settings.dataset))
        data, test = ([*task.batches(split)][rank::processes] for split in ("calibration", "test"))
        result = job.quantize(data, CheckOptions(test))
    found = {"metric": task.metric, "data": list(task.notes), "report": result.to_dict()}
    sections = [str(result), f"Model: {type(task.model).__name__}"]
    found |= verdict_data(task, result)
    return None if rank else Outcome([*sections, f"Saved as {printable(out)}"], found)
