"""`compress_gguf`: a streamed compression whose sink is a GGUF file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from wlra_compress.calibration.running.batches import Data
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.deploy.gguf.sink import GgufSink
from wlra_compress.deploy.gguf.source import GgufSource
from wlra_compress.errors import Error, OutputChangeWarning, warn
from wlra_compress.hosts.transformers.streaming import path_of
from wlra_compress.options import GatherOptions, Size, SolveOptions, flattened
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.report import Report


@flattened
def compress_gguf(
    source: str | os.PathLike[str],
    data: Data | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    like: str | None = None,
    max_bytes: int | str | None = None,
    shrink: float | None = None,
    template: str | os.PathLike[str] | None = None,
    dtype: str = "auto",
    gather: GatherOptions,
    solve: SolveOptions,
    check: CheckOptions,
    run: SeededRunOptions,
) -> Report:
    """Quantize the F16 or BF16 GGUF file `source` into the file `out`, for llama.cpp.

    The new file takes at most the bytes that llama-quantize gives for the preset `like`, or
    `max_bytes`, or `shrink` times fewer than the old one. `source` may also be a Hugging Face
    folder or name, with its GGUF file as `template`. The other arguments are those of
    `compress_checkpoint`, so `data` is optional, but no layer gains a bias. The report has a row
    for each matrix, whose `kind` is its type.
    """
    name, size = path_of("source", source), Size(shrink=shrink, max_bytes=max_bytes)
    file = Path(path_of("out", out))
    given = None if template is None else Path(path_of("template", template))
    with without_fallback():
        opened = GgufSource(name, file, dtype, size, gather, solve, run, given, like)
        report = opened.compress(data, check, GgufSink(opened))
    if warning := report.change_warning:
        warn(warning, OutputChangeWarning)
    return report


@contextmanager
def without_fallback() -> Iterator[None]:
    """Reword the advice to compress a model in memory, which cannot give a GGUF file."""
    try:
        yield
    except Error as error:
        if error.cause != "cannot be cut":
            raise
        message = str(error).replace("Compress it in memory", "Use llama-quantize for it")
        raise Error(message, cause=error.cause) from error
