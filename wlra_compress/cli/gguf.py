"""`wlra gguf`: quantize a Hugging Face model into a file for llama.cpp."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome, check_outputs
from wlra_compress.errors import Error
from wlra_compress.options import Size, flag_fields
from wlra_compress.tasks.options import COMPRESS_OPTIONS, InputOptions

_OFFERED = {"max_bytes", "shrink", "ignore", "max_memory", "seed", "text_columns", "header"}
_OFFERED |= {"encoding", "skip_lines", "examples", "batch_size", "device", "dtype"}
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

    Give --max-bytes, or --shrink against the template. The model is read a block at a time, and
    after a kill the same command goes on. Get the template from the Hub, or from llama.cpp:

    \b
    python convert_hf_to_gguf.py my-llama/ --outtype f16 --outfile f16.gguf
    wlra gguf my-llama/ --template f16.gguf --data book.txt --max-bytes 90MB --out small.gguf
    """
    from wlra_compress.cli.streaming import run_streamed
    from wlra_compress.deploy.gguf.job import GgufSink, GgufSource, without_fallback

    source, settings = options.source_and_settings(
        model, options.DataFlags(dataset, length=length), flags
    )
    if not source.may_be_pretrained:
        raise Error(f"GGUF is made of a Hugging Face folder or name, and {source.name} is neither.")
    check_outputs([out], source.name, settings.dataset)
    size = Size(shrink=settings.shrink, max_bytes=settings.max_bytes)
    kind = partial(GgufSource, template_path=template)
    with without_fallback():
        return run_streamed(source, settings, out, size, kind, lambda opened, _: GgufSink(opened))
