"""`wlra export`: write a model as an ONNX file."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from wlra_compress.cli.jobs.outcome import Outcome, check_writable
from wlra_compress.cli.readers.models import Source
from wlra_compress.cli.settings import Settings
from wlra_compress.cli.tasks import open_task
from wlra_compress.cli.tasks.task import Task
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.companions import Pooling
from wlra_compress.hosts.transformers.text import kind_of
from wlra_compress.running.batches import Forward
from wlra_compress.running.outputs import predictions
from wlra_compress.runtime.exporting import TOLERANCE, WIDE_TOLERANCE, Export, export_onnx


def export_source(
    source: Source,
    settings: Settings,
    out: Path,
    int8_activations: bool,
    tolerance: float | None,
    cache: bool,
) -> Outcome:
    """Export `source`, and check the file on the first batch of the calibration split."""
    if out.suffix != ".onnx":
        raise Error(f"--out {out} does not end in .onnx. Name the file, as in --out model.onnx.")
    check_writable(out.parent)
    task = open_task(source, settings, pooled=False)
    example, (pooling, notes) = next(iter(task.batches("calibration"))), _pooling(task)
    usual = WIDE_TOLERANCE if pooling or cache else TOLERANCE
    export = export_onnx(
        task.model,
        example,
        out,
        int8_activations=int8_activations,
        tolerance=usual if tolerance is None else tolerance,
        forward=with_embeddings(pooling),
        cache=cache,
    )
    return Outcome(["\n".join([str(export), *notes])], _as_data(export))


def with_embeddings(pooling: Pooling | None) -> Forward | None:
    """Return a forward that adds a sentence encoder's embeddings to its outputs."""

    def forward(model: Any, batch: dict[str, Any]) -> dict[str, Any]:
        assert pooling is not None
        # Calling the model would run the hook with which a task pools, and which drops the rest.
        output = model.forward(**batch)
        return predictions(output) | pooling(model, (), batch, output)

    return None if pooling is None else forward


def _pooling(task: Task) -> tuple[Pooling | None, list[str]]:
    encodes = task.companions and kind_of(task.model) == "other"
    return task.companions.pooling() if task.companions and encodes else (None, [])


def _as_data(export: Export) -> dict[str, Any]:
    return asdict(export) | {"path": str(export.path), "earlier": [*map(_as_data, export.earlier)]}
