"""`wlra export`: write a model as an ONNX file, or as a folder with the Hub's layout."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome, check_outputs

if TYPE_CHECKING:
    from wlra_compress.deploy.onnx.exporting import Export


def export(
    model: options.ModelArgument,
    *,
    out: Annotated[
        Path,
        Option(metavar="FILE|FOLDER", help="A .onnx file, or a folder for a Hugging Face model."),
    ] = Path("model.onnx"),
    int8: Annotated[
        bool, Option(help="Let quantized products work in 8 bits, which is faster.")
    ] = True,
    tolerance: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="The most that 8 bits may change an output, as a share of its spread."
            "  [default: 0.05, or 0.15 for embeddings and class scores]",
        ),
    ] = None,
    cache: Annotated[
        bool | None,
        Option(help="For generating: take and return a key-value cache.  [default: in a folder]"),
    ] = None,
    inputs: options.OptionalDataFlags,
    reading: options.InputFlags,
) -> Outcome:
    """Write ONNX files in which quantized weights stay packed.

    They are checked on one batch of the data, which a model of text or speech can do without. One
    file applies the saved normalization. A folder also has the tokenizer and the processor, and
    opens in sentence-transformers, Optimum and transformers.js.

    \b
    wlra export runs/demo --data digits --out digits.onnx
    wlra export small-whisper --out web/
    """
    from wlra_compress.deploy.onnx.exporting import export_onnx
    from wlra_compress.tasks.built_in import built_in_task
    from wlra_compress.tasks.exporting import (
        describe_inputs,
        pooling_of,
        with_embeddings,
        with_scaling,
    )
    from wlra_compress.tasks.opening import open_task

    source, settings = options.source_and_settings(model, inputs, reading)
    check_outputs([out], source.name, settings.dataset)
    if settings.dataset:
        task = open_task(source, settings, pooled=False)
    else:
        task = built_in_task(source, settings)
    pooling, notes = pooling_of(task)
    notes += () if settings.dataset else task.notes
    if out.suffix.lower() != ".onnx":
        # The libraries that open a folder run its image processor, which scales the pixels.
        task = replace(task, preprocessing=task.preprocessing.updated(pictures=None))
    batch = next(iter(task.batches("example")))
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
        source=task.companions.name if task.companions else None,
    )
    return Outcome(["\n".join([str(written), *notes])], _as_data(written))


def _as_data(export: "Export") -> dict[str, Any]:
    return asdict(export) | {"path": str(export.path), "earlier": [*map(_as_data, export.earlier)]}
