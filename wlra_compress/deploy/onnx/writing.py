"""Writes each ONNX file: first exactly, to check the trace, and then with the fastest operators."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from wlra_compress.calibration.running.batches import Batch, Forward
from wlra_compress.calibration.running.modes import seeded
from wlra_compress.calibration.running.reading import one_batch
from wlra_compress.deploy.onnx.cache import cached_parts, generates
from wlra_compress.deploy.onnx.choice import exact_choice
from wlra_compress.deploy.onnx.exporting import Export
from wlra_compress.deploy.onnx.files import data_file, file_bytes
from wlra_compress.deploy.onnx.layers import StandIns
from wlra_compress.deploy.onnx.merging import merged
from wlra_compress.deploy.onnx.parts import ExportedPass
from wlra_compress.deploy.onnx.tolerance import write_fastest
from wlra_compress.deploy.onnx.tracing import TracedGraph
from wlra_compress.errors import Error
from wlra_compress.files import move, scratch_folder, settle, writing_errors
from wlra_compress.layers import stored_bytes
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.forms.corrected import in_two_terms
from wlra_compress.layers.matrices import EntropyMatrix, KernelMatrix, quantized_matrices
from wlra_compress.layers.product import is_quantized
from wlra_compress.layers.surgery.copying import copy_with
from wlra_compress.layers.surgery.swap import fused_operators, swapping
from wlra_compress.lowrank.precision import exact_arithmetic

_EXACT = 1e-3
"""The relative difference that float32 arithmetic in another order may make."""
_ONE_EXAMPLE = 5
"""The few outputs of an axis of size 1 may differ so many times more than a batch's."""


def write_model(
    model: nn.Module,
    example: Any,
    forward: Forward | None,
    path: Path,
    int8: bool,
    tolerance: float | None,
    cache: bool,
) -> Export:
    """Do the work of `export_onnx`, whose arguments these are."""
    with (
        writing_errors(path),
        scratch_folder(path.parent, path.name) as folder,
        prepared(model, example, forward) as (whole, stand_ins),
    ):
        write = partial(_write, stand_ins, folder / path.name, int8, tolerance, stored_bytes(model))
        *earlier, last = map(write, cached_parts(whole.model, whole.batch) if cache else [whole])
        if earlier:
            last = merged(earlier.pop(), last, folder / f"decoder_{path.stem}_merged.onnx")
        _publish(folder, [path.with_name(export.path.name) for export in (*earlier, last)])
    notes = list(last.notes)
    if any(isinstance(matrix, EntropyMatrix) for matrix in quantized_matrices(model)):
        notes.append("ONNX has no entropy coding, so the file holds codes of fixed widths.")
    if generates(model) and not cache:
        notes.append("This is one whole pass. To generate, export to a folder.")
    return replace(last, notes=tuple(notes), earlier=tuple(earlier)).at(path.parent)


@contextmanager
def prepared(
    model: nn.Module, example: Any, forward: Forward | None
) -> Iterator[tuple[ExportedPass, StandIns]]:
    """Yield a pass of a float32 copy of `model` on the CPU, with stand-ins for quantized layers."""
    cpu = torch.device("cpu")
    with torch.inference_mode(False), seeded(0, cpu), exact_arithmetic(cpu), torch.no_grad():
        twin = copy_with(model, {})
        with swapping(twin, in_two_terms(twin) | fused_operators(twin)):
            twin.to(cpu, torch.float32).eval().requires_grad_(False)
        batch = _of_several(one_batch(example, twin, forward), twin)
        quantized = filter(is_quantized, compressed_layers(twin).values())
        # Other codecs are exported as the torch operators that decode them.
        packed = [m for m in quantized if all(isinstance(x, KernelMatrix) for x in m.matrices)]
        stand_ins = StandIns(packed)
        with swapping(twin, stand_ins.modules, trial=True):
            yield ExportedPass(twin, batch), stand_ins


def _publish(folder: Path, targets: list[Path]) -> None:
    """Move the new files into place. At no moment are old and new ones mixed."""
    files = [*map(data_file, targets), *targets]
    new = [file for file in files if (folder / file.name).exists()]
    for file in new:
        if file.exists():
            shutil.copymode(file, folder / file.name)
        settle(folder / file.name)
    for file in reversed(files if len(new) > 1 else []):
        file.unlink(missing_ok=True)
    for file in new:
        move(folder / file.name, file)
    for stale in set(files) - set(new):
        stale.unlink(missing_ok=True)


def _of_several(batch: Batch, model: nn.Module) -> Batch:
    """Return `batch` in float32, and doubled if it has one example: an axis of 1 would be fixed."""
    batch = batch.map(lambda tensor: tensor.float() if tensor.is_floating_point() else tensor)
    if batch.size == 1:
        with suppress(Error):
            doubled = batch.map(lambda t: torch.cat([t, t]) if t.shape[:1] == (1,) else t)
            doubled.run_on_copy(model)
            return doubled
    return batch


def _write(
    stand_ins: StandIns,
    path: Path,
    int8: bool,
    tolerance: float | None,
    model_bytes: int,
    part: ExportedPass,
) -> Export:
    """Write `part`, whose model holds the `stand_ins`, within `tolerance` of its outputs."""
    trace, path = TracedGraph(part, stand_ins), path.with_name(part.prefix + path.name)
    choice, notes = exact_choice(trace), list[str]()
    session = trace.write(choice, path)
    trials = part.trials(session, trace.limits)
    found = max(part.mismatch(session, *trial) for trial in trials)
    if not found <= _EXACT:
        raise Error(
            f"The ONNX file's outputs differ from the model's by {found:.1%}, so it was not kept. "
            "Check the model for random numbers, and for Python code that depends on the values or "
            "sizes of its inputs."
        )
    if never_one := part.wrong_at_one(session, trace.limits, _ONE_EXAMPLE * _EXACT):
        trace.limits = trace.limits.without_one(never_one)
        session = trace.write(choice, path)
    shapes = session.inputs
    del session
    if int8 and stand_ins.modules:
        choice, change, notes = write_fastest(trace, tolerance, path)
        found = change or found
    if sizes := trace.limits.describe(trace.model.graph):
        notes.append(f"The file takes only sizes with {sizes}, and refuses others.")
    if data_file(path).exists():
        notes.append(f"The weights are in {data_file(path).name}. Keep it beside the file.")
    return Export(
        path=path,
        file_bytes=file_bytes(path),
        model_bytes=model_bytes,
        inputs=shapes,
        outputs=part.outputs,
        difference=found,
        int8_activations=any("int8" in name for name in choice.counts()),
        notes=tuple(notes),
        operators=choice.counts(),
    )
