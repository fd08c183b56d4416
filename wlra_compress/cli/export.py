"""`wlra export`: write a model as an ONNX file."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome, check_outputs
from wlra_compress.errors import Error

if TYPE_CHECKING:
    from wlra_compress.deploy.onnx.exporting import Export


def export(
    model: options.ModelArgument,
    *,
    out: Annotated[
        Path,
        Option(metavar="FILE", help="The ONNX file to write."),
    ] = Path("model.onnx"),
    int8: Annotated[
        bool, Option(help="Let quantized products work in 8 bits, which is faster.")
    ] = True,
    tolerance: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="The most that 8 bits may change an output, as a share of its spread."
            "  [default: 0.05, or 0.15 for a convolutional network]",
        ),
    ] = None,
    cache: Annotated[
        bool,
        Option(
            "--cache", help="For generating: take and return a key-value cache, as Optimum does."
        ),
    ] = False,
    inputs: options.DataFlags,
    reading: options.InputFlags,
) -> Outcome:
    """Write an ONNX file in which quantized weights stay packed.

    The file applies the folder's normalization, and is checked on one batch of the data.

    \b
    wlra export runs/demo --data digits --out digits.onnx
    wlra export small-gpt2 --data book.txt --cache
    """
    from wlra_compress.deploy.onnx.exporting import export_onnx
    from wlra_compress.tasks.exporting import (
        describe_inputs,
        pooling_of,
        with_embeddings,
        with_scaling,
    )
    from wlra_compress.tasks.opening import open_task

    source, settings = options.source_and_settings(model, inputs, reading)
    if out.suffix != ".onnx":
        raise Error(f"--out {out} does not end in .onnx. Name the file, as in --out model.onnx.")
    check_outputs([out], source.name, settings.dataset)
    task = open_task(source, settings, pooled=False)
    pooling, notes = pooling_of(task)
    batch = next(iter(task.batches("calibration")))
    example = with_scaling(task, settings, batch, task.model)
    if example is not batch:
        notes = [*notes, describe_inputs(task.preprocessing)]
    written = export_onnx(
        task.model,
        example,
        out,
        int8_activations=int8,
        tolerance=tolerance,
        forward=with_embeddings(pooling),
        cache=cache,
    )
    return Outcome(["\n".join([str(written), *notes])], _as_data(written))


def _as_data(export: "Export") -> dict[str, Any]:
    return asdict(export) | {"path": str(export.path), "earlier": [*map(_as_data, export.earlier)]}
