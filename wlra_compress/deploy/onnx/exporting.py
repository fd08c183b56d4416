"""Export to ONNX: a file that stays small, runs fast, and is checked against the model."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from wlra_compress import extensions
from wlra_compress.calibration.running.batches import Batch, Forward
from wlra_compress.calibration.running.modes import seeded
from wlra_compress.calibration.running.reading import one_batch
from wlra_compress.deploy.onnx.parts import ExportedPass
from wlra_compress.deploy.torch.inference import check_not_frozen
from wlra_compress.errors import Error, check_number, wrap_errors
from wlra_compress.files import move, scratch_folder, settle, writing_errors
from wlra_compress.layers import stored_bytes
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.forms.corrected import in_two_terms
from wlra_compress.layers.matrices import EntropyMatrix, KernelMatrix, quantized_matrices
from wlra_compress.layers.product import is_quantized
from wlra_compress.layers.surgery.copying import copy_with
from wlra_compress.layers.surgery.swap import swapping, unwrap
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.text import describe_bytes

if TYPE_CHECKING:
    from wlra_compress.deploy.onnx.layers import StandIns

TOLERANCE = 0.02
WIDE_TOLERANCE = 0.05
"""The command's default for a sentence encoder, and with a cache."""


@dataclass(frozen=True)
class Export:
    """Prints as a few lines."""

    path: Path
    file_bytes: int
    """With the weights beside a file that is too large to hold them."""
    model_bytes: int
    inputs: dict[str, list[Any]]
    """Each input's shape, with names for the dynamic axes."""
    outputs: list[str]
    difference: float
    """The largest change in the model's predictions or embeddings, as a share of their spread."""
    int8_activations: bool
    """Whether any product quantizes its inputs."""
    notes: tuple[str, ...]
    operators: dict[str, int] = field(default_factory=dict)
    """How many of the quantized products got each operator."""
    least_runtime: str = ""
    """The release of onnxruntime that the file needs."""
    earlier: tuple["Export", ...] = ()
    """The files that run before this one: an encoder, and its decoder's first step."""

    def __str__(self) -> str:
        shapes = [f"{name} ({', '.join(map(str, shape))})" for name, shape in self.inputs.items()]
        ratio = self.file_bytes / self.model_bytes
        counts = ", ".join(f"{count} {name}" for name, count in self.operators.items())
        lines = [
            f"{self.path}: {describe_bytes(self.file_bytes)}, {ratio:.2f}x the model's tensors, "
            f"for onnxruntime {self.least_runtime} or later",
            f"Inputs: {_listed(shapes)}. Outputs: {_listed(self.outputs)}",
            *([f"Quantized products: {counts}"] if counts else []),
            f"Difference from the model's outputs: {self.difference:.2g}",
        ]
        return "\n\n".join([*map(str, self.earlier), "\n".join([*lines, *self.notes])])

    __repr__ = __str__


def export_onnx(
    model: nn.Module,
    example: Any,
    path: str | os.PathLike[str],
    *,
    int8_activations: bool = True,
    tolerance: float = TOLERANCE,
    forward: Forward | None = None,
    cache: bool = False,
) -> Export:
    """Write a file for onnxruntime, in float32 but for the quantized weights, which stay packed.

    Args:
        model: A compressed or a dense model.
        example: One batch of real inputs. The file's outputs are compared with the model's on it,
            and on another size of it. After a mismatch, `path` is as it was.
        path: The ONNX file to write.
        int8_activations: Let quantized products work in 8 bits, which is much faster. That takes
            an example with at least 8 different rows or 64 tokens.
        tolerance: The change that this may make to each output, as a share of its own spread. To
            stay within it, the products that matter most get slower operators.
        forward: forward(model, example) runs the model in your own way. The file computes that.
        cache: For a model of transformers that generates, take and return a key-value cache. An
            encoder-decoder becomes three files, whose names end in that of `path`.
    """
    writing, cached = load_onnx_host("writing"), load_onnx_host("cache")
    files = load_onnx_host("files")
    model, tolerance = unwrap(model), check_number("tolerance", tolerance)
    check_not_frozen(model)
    if not isinstance(path, str | os.PathLike) or (target := Path(path).expanduser()).is_dir():
        raise Error(
            "The path is no file name. Call wlra.export_onnx(model, example, 'model.onnx')."
        )
    target, exports = target.resolve() if target.is_symlink() else target, []
    with (
        writing_errors(target),
        scratch_folder(target.parent, target.name) as folder,
        prepared(model, example, forward) as (whole, stand_ins),
    ):
        for part in cached.cached_parts(whole.model, whole.batch) if cache else [whole]:
            scratch = folder / (part.prefix + target.name)
            made = writing.write(part, stand_ins, scratch, int8_activations, tolerance)
            if (data := files.data_file(scratch)).exists():
                made.notes.append(f"The weights are in {data.name}. Keep it beside the file.")
            export = Export(
                path=target.with_name(scratch.name),
                file_bytes=files.file_bytes(scratch),
                model_bytes=stored_bytes(model),
                inputs=made.inputs,
                outputs=part.outputs,
                difference=made.difference,
                int8_activations=any("int8" in name for name in made.operators),
                notes=tuple(made.notes),
                operators=made.operators,
                least_runtime=made.runtime,
            )
            exports.append(export)
        _publish(folder, [export.path for export in exports])
    *earlier, last = exports
    notes = list(last.notes)
    if any(isinstance(matrix, EntropyMatrix) for matrix in quantized_matrices(model)):
        notes.append("ONNX has no entropy coding, so the file holds codes of fixed widths.")
    if cached.generates(model) and not cache:
        notes.append("This is one whole pass. To generate, export with cache=True (--cache).")
    return replace(last, notes=tuple(notes), earlier=tuple(earlier))


@contextmanager
def prepared(
    model: nn.Module, example: Any, forward: Forward | None
) -> Iterator[tuple[ExportedPass, "StandIns"]]:
    """Yield a pass of a float32 copy of `model` on the CPU, with stand-ins for quantized layers."""
    cpu = torch.device("cpu")
    with torch.inference_mode(False), seeded(0, cpu), exact_arithmetic(cpu), torch.no_grad():
        twin = copy_with(model, {})
        fused = {m: make() for m in twin.modules() if (make := extensions.FUSIONS.get(type(m)))}
        with swapping(twin, in_two_terms(twin) | fused):
            twin.to(cpu, torch.float32).eval().requires_grad_(False)
        batch = _of_several(one_batch(example, twin, forward), twin)
        quantized = filter(is_quantized, compressed_layers(twin).values())
        # Other codecs are exported as the torch operators that decode them.
        packed = [m for m in quantized if all(isinstance(x, KernelMatrix) for x in m.matrices)]
        stand_ins = load_onnx_host("layers").StandIns(packed)
        with swapping(twin, stand_ins.modules, trial=True):
            yield ExportedPass(twin, batch), stand_ins


def load_onnx_host(part: str) -> Any:
    """Import the file `<part>.py` beside this one, which needs the extra `onnx`."""
    with wrap_errors("ONNX needs more packages", 'Install the extra: pip install ".[onnx]"'):
        return import_module(f"wlra_compress.deploy.onnx.{part}")


def _publish(folder: Path, targets: list[Path]) -> None:
    """Move the new files into place. At no moment are old and new ones mixed."""
    data_file = load_onnx_host("files").data_file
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


def _listed(names: list[str]) -> str:
    """Join `names`. Those of a cache are given for its first layer alone."""
    later = [n for n in names if n.startswith(("past_key_values.", "present.")) and ".0." not in n]
    shown = ", ".join(name for name in names if name not in later)
    return f"{shown}, and so on for each layer" if later else shown
