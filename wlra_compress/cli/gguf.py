"""`wlra gguf`: quantize a language model into a file for llama.cpp."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome, check_outputs
from wlra_compress.options import Size, flag_fields
from wlra_compress.tasks.options import COMPRESS_OPTIONS, InputOptions

_OFFERED = {"max_bytes", "shrink", "ignore", "max_memory", "seed", "text_columns", "header"}
_OFFERED |= {"encoding", "skip_lines", "examples", "batch_size", "device", "dtype"}
_GROUPS = *COMPRESS_OPTIONS, InputOptions
GgufFlags: Any = options.flags(
    *_GROUPS, without={each.name for each in flag_fields(*_GROUPS)} - _OFFERED
)


def gguf(
    model: Annotated[
        str,
        Argument(
            metavar="SOURCE",
            help="An F16 or BF16 GGUF file, or a Hugging Face name or folder with --template.",
        ),
    ],
    *,
    like: Annotated[
        str | None,
        Option(metavar="PRESET", help="Size: at most that of llama-quantize's preset, as Q4_K_M."),
    ] = None,
    template: Annotated[
        Path | None,
        Option(metavar="FILE", help="For a name or a folder: the model's F16 or BF16 GGUF file."),
    ] = None,
    dataset: Annotated[
        str,
        Option(
            "--data",
            metavar="FILE",
            show_default=False,
            help="Text or chats like those that the model will see.  [default: its own text]",
        ),
    ] = "",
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

    Give --like, --max-bytes or --shrink. With no --data, the model samples its own text. It is read
    a block at a time, and after a kill the same command goes on.

    \b
    wlra gguf model-f16.gguf --like Q4_K_M --out small.gguf
    wlra gguf my-llama/ --template f16.gguf --data chats.jsonl --max-bytes 90MB --out small.gguf
    """
    from wlra_compress.cli.streaming import run_streamed
    from wlra_compress.deploy.gguf.job import without_fallback
    from wlra_compress.deploy.gguf.sink import GgufSink
    from wlra_compress.deploy.gguf.source import GgufSource
    from wlra_compress.hosts.transformers.streaming import path_of

    inputs = options.DataFlags(dataset, length=length)
    source, settings = options.source_and_settings(path_of("source", model), inputs, flags)
    check_outputs([out], source.name, settings.dataset)
    size = Size(shrink=settings.shrink, max_bytes=settings.max_bytes)
    kind = partial(GgufSource, template_path=template, like=like)
    with without_fallback():
        return run_streamed(source, settings, out, size, kind, lambda opened, _: GgufSink(opened))
