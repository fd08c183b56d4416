"""`wlra export`: write a model as an ONNX file."""

from dataclasses import asdict
from pathlib import Path

from wlra_compress.cli.jobs.outcome import Outcome, check_writable
from wlra_compress.cli.readers.models import Source
from wlra_compress.cli.settings import Settings
from wlra_compress.cli.tasks import open_task
from wlra_compress.errors import Error
from wlra_compress.runtime.exporting import export_onnx


def export_source(source: Source, settings: Settings, out: Path, int8_activations: bool) -> Outcome:
    """Export `source`, and check the file on the first batch of the calibration split."""
    if out.suffix != ".onnx":
        raise Error(f"--out {out} does not end in .onnx. Name the file, as in --out model.onnx.")
    check_writable(out.parent)
    task = open_task(source, settings, pooled=False)
    example = next(iter(task.batches("calibration")))
    export = export_onnx(task.model, example, out, int8_activations=int8_activations)
    return Outcome([str(export)], asdict(export) | {"path": str(out)})
