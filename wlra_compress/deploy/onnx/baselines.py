"""Times an ONNX file beside what onnxruntime makes of the dense model by itself."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import onnx
import torch
from torch import nn

from wlra_compress.calibration.running.batches import Forward
from wlra_compress.calibration.running.evidence import EMBEDDING
from wlra_compress.deploy.onnx.cache import cached_parts, generates
from wlra_compress.deploy.onnx.files import Session, data_file, file_bytes
from wlra_compress.deploy.onnx.parts import ExportedPass, Named
from wlra_compress.deploy.onnx.tracing import Choice, TracedGraph
from wlra_compress.deploy.onnx.writing import prepared
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.pipeline.latency import time_in_turns


@dataclass(frozen=True)
class Timing:
    name: str
    file_bytes: int
    change: float
    """The change in the outputs, as a share of their spread."""
    seconds_for_one: float
    seconds_for_batch: float


def compare(
    path: Path, model: nn.Module, dense: nn.Module | None, example: Any, forward: Forward | None
) -> tuple[list[Timing], int]:
    """Time `dense`, its dynamic int8, and `path`, which is an export of `model`.

    Also return the size of the batch. A file with a cache is timed on one token of each example.
    """
    exported, reference = Session(path), model if dense is None else dense
    with (
        TemporaryDirectory() as folder,
        prepared(reference, example, forward) as (whole, stand_ins),
    ):
        part, files = _part_of(exported, whole), {}
        if dense is not None:
            files = {"dense": Path(folder, "dense.onnx"), "dynamic int8": Path(folder, "int8.onnx")}
            TracedGraph(part, stand_ins).write(Choice({}), files["dense"])
            dynamic_int8(*files.values())
        sessions = {name: Session(file) for name, file in files.items()} | {str(path): exported}
        sizes = [file_bytes(file) for file in (*files.values(), path)]
        batch = part.inputs
        expected = dict(zip(part.outputs, part.expected(batch).values(), strict=True))
        changes = [
            part.change(session, batch, {name: expected[name] for name in session.outputs})
            for session in sessions.values()
        ]
        seconds = [
            time_in_turns((partial(s.run, inputs) for s in sessions.values()), torch.device("cpu"))
            for inputs in (_one_example(batch, part.batch.dim), batch)
        ]
    return [*map(Timing, sessions, sizes, changes, *seconds)], part.batch.size


def dynamic_int8(source: Path, target: Path) -> None:
    """Quantize a file as onnxruntime's own tool does, with a scale for each output."""
    from onnxruntime.quantization import quantize_dynamic

    before = logging.root.manager.disable
    # It logs its advice to the root logger.
    logging.disable(logging.WARNING)
    try:
        with wrap_errors("onnxruntime cannot quantize the dense model", "Leave `original` out."):
            quantize_dynamic(
                _with_transposes_done(source),
                target,
                ["MatMul", "Gather"],
                per_channel=True,
                use_external_data_format=data_file(source).exists(),
                extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
            )
    finally:
        logging.disable(before)


def _with_transposes_done(path: Path) -> Any:
    """Load a file, and fold its transposes. The tool would otherwise skip a tied output layer."""
    graph = (model := onnx.load(path)).graph
    stored = {tensor.name: tensor for tensor in graph.initializer}
    for node in [n for n in graph.node if n.op_type == "Transpose" and n.input[0] in stored]:
        order = node.attribute[0].ints if node.attribute else None
        array = onnx.numpy_helper.to_array(stored[node.input[0]]).transpose(order)
        graph.initializer.append(onnx.numpy_helper.from_array(array, node.output[0]))
        graph.node.remove(node)
    return model


def _part_of(session: Session, whole: ExportedPass) -> ExportedPass:
    """Find what the file computes: a whole pass, or one of those of a model with a cache."""

    def fits(part: ExportedPass) -> bool:
        outputs = set(session.outputs)
        same = outputs | {EMBEDDING} == {*part.outputs, EMBEDDING} and outputs <= {*part.outputs}
        return same and session.inputs.keys() <= part.inputs.keys()

    if fits(whole):
        return whole
    cached = cached_parts(whole.model, whole.batch) if generates(whole.model) else []
    if (part := next(filter(fits, cached), None)) is None:
        raise Error(
            f"The file takes {', '.join(session.inputs)} and gives {', '.join(session.outputs)}, "
            "which this model does not. Pass an export of it."
        )
    return part


def _one_example(inputs: Named, dim: int) -> Named:
    """Take the first example, without the padding that the others made it need."""
    first = {name: t.narrow(dim, 0, 1) if t.ndim > dim else t for name, t in inputs.items()}
    mask = first.get("attention_mask")
    if mask is not None and all(tensor.shape == mask.shape for tensor in first.values()):
        first = {name: tensor[:, mask[0] != 0] for name, tensor in first.items()}
    return {name: tensor.contiguous() for name, tensor in first.items()}
