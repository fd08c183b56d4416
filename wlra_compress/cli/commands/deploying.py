"""The commands that measure a model, and export it to ONNX."""

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from wlra_compress.cli import options
from wlra_compress.cli.commands.application import command, source_and_settings
from wlra_compress.cli.options import flag

if TYPE_CHECKING:
    from wlra_compress.cli.jobs.outcome import Outcome


@command
def evaluate(
    context: typer.Context,
    source: options.Model,
    everything: bool = flag(
        False, "--all", "Measure on all of the data, not only on its test split."
    ),
    original: str | None = flag(
        None, "--original SOURCE", "The dense model, to compare with. Unlabelled data needs it."
    ),
    latency: bool = flag(
        True, "--latency/--no-latency", "Time one batch, also on the fastest kernels."
    ),
    onnx_file: Path | None = flag(
        None, "--onnx FILE", "Time this export beside the dense model and its int8 in onnxruntime."
    ),
    *,
    inputs: options.Inputs,
    reading: options.Reading,
) -> "Outcome":
    """Measure a model's size, quality and speed.

    \b
    wlra evaluate runs/demo --data digits
    wlra evaluate runs/compressed --data unseen.txt --all
    """
    from wlra_compress.cli.jobs.evaluate import evaluate_source

    return evaluate_source(*source_and_settings(context), original, everything, latency, onnx_file)


@command
def export(
    context: typer.Context,
    source: options.Model,
    out: Path = flag(Path("model.onnx"), "--out FILE", "The ONNX file to write."),
    int8: bool = flag(
        True, "--int8/--no-int8", "Let quantized products work in 8 bits, which is faster."
    ),
    tolerance: float | None = flag(
        None,
        "--tolerance SHARE",
        "The most that 8 bits may change an output, as a share of its spread."
        "  [default: 0.02, or 0.05 for sentence embeddings and --cache]",
    ),
    cache: bool = flag(
        False, "--cache", "For generating: take and return a key-value cache, as Optimum does."
    ),
    *,
    inputs: options.Inputs,
    reading: options.Reading,
) -> "Outcome":
    """Write an ONNX file in which quantized weights stay packed.

    The file applies the folder's normalization, and is checked on one batch of the data.

    \b
    wlra export runs/demo --data digits --out digits.onnx
    wlra export small-gpt2 --data book.txt --cache
    """
    from wlra_compress.cli.jobs.export import export_source

    return export_source(*source_and_settings(context), out, int8, tolerance, cache)
