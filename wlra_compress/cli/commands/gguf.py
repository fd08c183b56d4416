"""The command that writes a model for llama.cpp."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument

from wlra_compress.cli import options
from wlra_compress.cli.commands.application import command, source_and_settings
from wlra_compress.cli.options import flag

if TYPE_CHECKING:
    from wlra_compress.cli.jobs.outcome import Outcome

_OFFERED = {"max_bytes", "shrink", "ignore", "max_memory", "seed", "text_columns", "header"}
_OFFERED |= {"encoding", "examples", "batch_size", "device", "dtype"}
_GROUPS = *options.COMPRESSING, options.Feeding
Flags: Any = options.flags(
    *_GROUPS, without={each.name for each in options.typed_fields(*_GROUPS)} - _OFFERED
)


@command
def gguf(
    context: typer.Context,
    source: Annotated[str, Argument(metavar="SOURCE", help="A Hugging Face name or folder.")],
    template: Path = flag(
        ..., "--template FILE", "The same model's F16 or BF16 GGUF file, for all but the matrices."
    ),
    dataset: str = flag(..., "--data FILE", "Text or chats like those that the model will see."),
    out: Path = flag(Path("model.gguf"), "--out FILE", "The GGUF file to write."),
    length: int | None = flag(None, "--length N", "Tokens in a window (256, if the model can)."),
    stream: bool = flag(False, "--stream", "Changes nothing: this command always streams."),
    *,
    flags: Flags,
) -> "Outcome | None":
    """Quantize a language model into a GGUF file, for llama.cpp, Ollama and LM Studio.

    Give --max-bytes, or --shrink against the template. The model is read a block at a time, and
    after a kill the same command goes on. Get the template from the Hub, or from llama.cpp:

    \b
    python convert_hf_to_gguf.py my-llama/ --outtype f16 --outfile f16.gguf
    wlra gguf my-llama/ --template f16.gguf --data book.txt --max-bytes 90MB --out small.gguf
    """
    from wlra_compress.cli.jobs.gguf import gguf_source

    return gguf_source(*source_and_settings(context), template, out)
