"""Export to ONNX: a file that stays small, and is checked against the model."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error, check_number, wrap_errors
from wlra_compress.files import replacing
from wlra_compress.layers import stored_bytes
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.forms.corrected import in_two_terms
from wlra_compress.layers.matrices import GridMatrix, KernelMatrix, quantized_matrices
from wlra_compress.layers.product import ProductLayer, is_quantized
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.running.batches import Batch, Forward
from wlra_compress.running.change import relative_change
from wlra_compress.running.modes import seeded
from wlra_compress.running.outputs import predictions
from wlra_compress.running.reading import one_batch
from wlra_compress.runtime.inference import check_not_frozen
from wlra_compress.surgery.copying import copy_with
from wlra_compress.surgery.swap import swapping, unwrap
from wlra_compress.text import describe_bytes

if TYPE_CHECKING:
    from wlra_compress.runtime.onnx import Session
    from wlra_compress.runtime.onnx_limits import Axis, Limits

_EXACT = 1e-3
"""The relative difference that float32 arithmetic in another order may make."""
_ONE_EXAMPLE = 5
"""The few outputs of an axis of size 1 may differ so many times more than a batch's."""


@dataclass(frozen=True)
class Export:
    """Prints as a few lines."""

    path: Path
    file_bytes: int
    model_bytes: int
    inputs: dict[str, list[Any]]
    """Each input's shape, with names for the dynamic axes."""
    outputs: list[str]
    difference: float
    """The largest relative difference from the model's outputs."""
    int8_activations: bool
    notes: tuple[str, ...]

    def __str__(self) -> str:
        shapes = (f"{name} ({', '.join(map(str, shape))})" for name, shape in self.inputs.items())
        ratio = self.file_bytes / self.model_bytes
        size = f"{self.path}: {describe_bytes(self.file_bytes)}, {ratio:.2f}x the model's tensors"
        names = f"Inputs: {', '.join(shapes)}. Outputs: {', '.join(self.outputs)}"
        change = f"Difference from the model's outputs: {self.difference:.2g}"
        return "\n".join([size, names, change, *self.notes])

    __repr__ = __str__


def export_onnx(
    model: nn.Module,
    example: Any,
    path: str | os.PathLike[str],
    *,
    int8_activations: bool = True,
    tolerance: float = 0.02,
    forward: Forward | None = None,
) -> Export:
    """Write one file for onnxruntime, in float32 but for the quantized weights, which stay packed.

    Args:
        example: One batch. The file's outputs are compared with the model's on it, and on another
            size of it. After a mismatch, `path` is as it was.
        int8_activations: Let packed products quantize their inputs to 8 bits, which is much faster.
        tolerance: The relative difference that this may make. Beyond it, inputs stay in float32.
        forward: forward(model, example) runs the model in your own way. The file computes that.
    """
    onnx = load_onnx_host()
    model, tolerance, cpu = unwrap(model), check_number("tolerance", tolerance), torch.device("cpu")
    check_not_frozen(model)
    if not isinstance(path, str | os.PathLike) or (target := Path(path).expanduser()).is_dir():
        raise Error(
            "The path is no file name. Call wlra.export_onnx(model, example, 'model.onnx')."
        )
    with seeded(0, cpu), exact_arithmetic(cpu), replacing(target) as scratch:
        twin = copy_with(model, {})
        with swapping(twin, in_two_terms(twin)):
            twin.to(cpu, torch.float32).eval().requires_grad_(False)
        batch = _of_several(one_batch(example, twin, forward), twin)
        outputs = [n if n[:1].isalpha() else f"output{n}" for n in _outputs(twin, batch)]
        quantized = filter(is_quantized, compressed_layers(twin).values())
        # Other codecs are exported as the torch operators that decode them.
        packed = [
            m for m in quantized if all(isinstance(each, KernelMatrix) for each in m.matrices)
        ]
        notes, free_axes = _widening(packed), _free_axes(twin, batch)
        multiplies = any(m.operation.takes_rows and not m.operation.looks_up for m in packed)

        def write(int8: bool, never_one: list["Axis"]) -> tuple["Session", "Limits", str]:
            with swapping(twin, onnx.stand_ins(packed, int8), trial=True):
                sizes = onnx.write(twin, batch, outputs, free_axes, never_one, scratch)
            return onnx.Session(scratch), *sizes

        for int8 in (True, False) if int8_activations and multiplies else (False,):
            session, limits, sizes = write(int8, [])
            if (found := _compare(twin, batch, session, limits)) <= (tolerance if int8 else _EXACT):
                allowed = _ONE_EXAMPLE * (tolerance if int8 else _EXACT)
                if never_one := _wrong_at_one(twin, batch, session, limits, allowed):
                    session, _, sizes = write(int8, never_one)
                break
            notes.append(f"Activations stay in float32: 8 bits changed the outputs by {found:.1%}.")
        else:
            raise Error(
                f"The ONNX file's outputs differ from the model's by {found:.1%}, so it was not "
                "kept. Check the model for random numbers, and for Python code that depends on "
                "the values or sizes of its inputs."
            )
    notes += ["Packed products quantize their inputs to 8 bits."] if int8 else []
    notes += [f"The file takes only sizes with {sizes}, and refuses others."] if sizes else []
    in_bytes = target.stat().st_size, stored_bytes(model)
    return Export(target, *in_bytes, session.inputs, outputs, found, int8, tuple(notes))


def load_onnx_host() -> Any:
    with wrap_errors("ONNX needs more packages", 'Install the extra: pip install ".[onnx]"'):
        return import_module("wlra_compress.runtime.onnx")


def _outputs(model: nn.Module, batch: Batch) -> dict[str, Tensor]:
    return predictions(batch.run_on_copy(model))


def _of_several(batch: Batch, model: nn.Module) -> Batch:
    """Return `batch` in float32, and doubled if it has one example: an axis of 1 would be fixed."""
    batch = batch.map(lambda tensor: tensor.float() if tensor.is_floating_point() else tensor)
    if batch.size == 1:
        with suppress(Error):
            doubled = batch.map(lambda t: torch.cat([t, t]) if t.shape[:1] == (1,) else t)
            _outputs(model, doubled)
            return doubled
    return batch


def _free_axes(model: nn.Module, batch: Batch) -> list[list[int]]:
    """List each input's first axis, and those that the model takes shorter, but for an image's."""
    onnx = load_onnx_host()
    tensors = list(onnx.named_inputs(model, batch).values())
    axes = [(i, axis) for i, t in enumerate(tensors) if t.ndim < 4 for axis in range(1, t.ndim)]
    free: set[tuple[int, int]] = set()
    for index, axis in axes:
        # An input's length may have to go with its mask's.
        length = tensors[index].shape[axis]
        alike = [(i, a) for i, a in axes if a == axis and tensors[i].shape[a] == length]
        for together in ([(index, axis)], alike) if (index, axis) not in free else ():
            shorter = [
                t.narrow(axis, 0, t.shape[axis] - 1) if (i, axis) in together else t
                for i, t in enumerate(tensors)
            ]
            with suppress(Error):
                _outputs(model, onnx.with_inputs(batch, shorter))
                free.update(together)
                break
    return [[a for a in range(t.ndim) if a == 0 or (i, a) in free] for i, t in enumerate(tensors)]


def _compare(model: nn.Module, batch: Batch, session: "Session", limits: "Limits") -> float:
    onnx, differences = load_onnx_host(), list[float]()
    for index, tensors in enumerate(
        filter(limits.allow, _sizes(onnx.named_inputs(model, batch), session))
    ):
        try:
            expected = _outputs(model, onnx.with_inputs(batch, list(tensors.values())))
        except Error:
            if index:
                continue
            raise
        differences += map(relative_change, session.run(tensors), expected.values())
    return max(differences)


def _wrong_at_one(
    model: nn.Module, batch: Batch, session: "Session", limits: "Limits", allowed: float
) -> list["Axis"]:
    """List the axes for which the model has a branch at size 1, of which a trace says nothing."""
    onnx, wrong = load_onnx_host(), []
    inputs, shapes = onnx.named_inputs(model, batch), session.inputs
    for first in (axis for axis in limits.axes.values() if axis[0] in shapes):
        size = shapes[first[0]][first[1]]
        # Inputs that must agree in their first axis may each have a name for it.
        cut = {
            n: [s == size or a == first[1] == 0 for a, s in enumerate(shapes[n])] for n in shapes
        }
        tensors = {
            n: t[tuple(slice(1 if c else None) for c in cut.get(n, ()))].contiguous()
            for n, t in inputs.items()
        }
        # A size on which the model or the file fails gives no wrong answer.
        with suppress(Error):
            expected = _outputs(model, onnx.with_inputs(batch, list(tensors.values())))
            if max(map(relative_change, session.run(tensors), expected.values())) > allowed:
                wrong.append(first)
    return wrong


def _sizes(tensors: dict[str, Tensor], session: "Session") -> Iterator[dict[str, Tensor]]:
    """Yield `tensors`, then the same with one example more and every dynamic length one less."""
    yield tensors
    others = dict(tensors)
    for name, shape in session.inputs.items():
        for axis in (axis for axis, size in enumerate(shape) if not isinstance(size, int)):
            tensor = others[name]
            shorter = tensor.narrow(axis, 0, tensor.shape[axis] - 1)
            others[name] = shorter if axis else torch.cat([tensor, tensor[:1]])
    yield {name: tensor.contiguous() for name, tensor in others.items()}


def _widening(layers: list[ProductLayer]) -> list[str]:
    matrices = quantized_matrices(*layers)
    if not all(isinstance(matrix, GridMatrix) for matrix in matrices):
        return ["ONNX has no entropy coding, so the file holds codes of 2, 4 or 8 bits."]
    odd = sorted({matrix.codec.bits for matrix in matrices} - {2, 4, 8})
    advice = "For the smallest file, compress with bits=[2, 4, 8]."
    return [f"Codes of {', '.join(map(str, odd))} bits were widened. {advice}"] if odd else []
