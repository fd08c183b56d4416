"""Writes a model as an ONNX graph, and runs such a file in onnxruntime."""

import inspect
import logging
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from onnx_ir.passes.common import DeduplicateInitializersPass
from onnxscript import ir, optimizer
from torch import Tensor, nn

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.running.batches import Batch
from wlra_compress.running.outputs import predictions
from wlra_compress.running.trees import map_tensors, named_tensors
from wlra_compress.runtime.onnx_layers import TRANSLATIONS, stand_ins
from wlra_compress.runtime.onnx_limits import Axis, Limits

__all__ = ["Session", "named_inputs", "stand_ins", "with_inputs", "write"]

_FOLDED_NUMBERS = 16
"""Larger constants are left for onnxruntime to compute, so that they take no room in the file."""


class Session:
    """An ONNX file on the CPU, with as many threads as torch has."""

    def __init__(self, path: Path) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
        with wrap_errors(f"onnxruntime cannot load {path.name}", "Upgrade it, or export again."):
            self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        self.inputs: dict[str, list[Any]] = {i.name: i.shape for i in self._session.get_inputs()}
        """Each input's shape, with a name for each axis that is dynamic."""
        self.outputs: list[str] = [output.name for output in self._session.get_outputs()]

    def run(self, tensors: dict[str, Tensor]) -> list[Tensor]:
        with wrap_errors("onnxruntime failed on the inputs", "Pass some like those of the export."):
            feed = {name: tensors[name].detach().cpu().numpy() for name in self.inputs}
            return [torch.from_numpy(array) for array in self._session.run(None, feed)]


def named_inputs(model: nn.Module, batch: Batch) -> dict[str, Tensor]:
    """Name the batch's tensors after the arguments of the model that they go to."""
    parameters = inspect.signature(model.forward).parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names += [f"input_{index}" for index in range(len(names), len(batch.args))]
    arguments = dict(zip(names, batch.args, strict=False)) | batch.kwargs
    if batch.forward:
        arguments = dict(batch.named) or {"input": batch.args[0]}
    return {f"{n}{path}": t for n, value in arguments.items() for path, t in named_tensors(value)}


def with_inputs(batch: Batch, tensors: Sequence[Tensor]) -> Batch:
    """Put `tensors` in the places of those of `named_inputs`."""
    fed = iter(tensors)
    args, kwargs = map_tensors(lambda _: next(fed), (batch.args, batch.kwargs))
    return replace(batch, args=args, kwargs=kwargs)


class _Flat(nn.Module):
    def __init__(self, model: nn.Module, batch: Batch) -> None:
        super().__init__()
        self.model, self._place = model, lambda tensors: with_inputs(batch, tensors)

    def forward(self, tensors: list[Tensor]) -> tuple[Tensor, ...]:
        batch = self._place(tensors)
        return tuple(predictions(batch.call(self.model)).values())


def write(
    model: nn.Module,
    batch: Batch,
    outputs: list[str],
    free_axes: list[list[int]],
    never_one: Collection[Axis],
    path: Path,
) -> tuple[Limits, str]:
    """Export `model`, and return the sizes that the file takes, also in words.

    Each input's `free_axes` are dynamic, as far as the trace holds.
    """
    inputs, auto = named_inputs(model, batch), torch.export.Dim.AUTO
    shapes = [dict.fromkeys(axes, auto) for axes in free_axes]
    # Inputs that are one tensor would be exported as one.
    tensors = [tensor.clone() for tensor in inputs.values()]
    with _quiet():
        flat = _Flat(model, batch)
        traced = torch.export.export(flat, (tensors,), dynamic_shapes=(shapes,), strict=False)
        sizes = Limits.of(traced, inputs, never_one)
        names: Any = {"input_names": list(inputs), "output_names": outputs}
        names["custom_translation_table"] = TRANSLATIONS
        program: Any = torch.onnx.export(
            traced, **names, dynamo=True, optimize=False, verbose=False
        )
        limits: Any = dict.fromkeys(("input_size_limit", "output_size_limit"), _FOLDED_NUMBERS)
        graph = optimizer.optimize(program.model, **limits)
    # The users of a tied table each bring the order of its rows.
    DeduplicateInitializersPass(size_limit=2**22)(graph)
    _tidy(graph, batch.dim)
    if sizes.conditions:
        sizes.enforce(graph.graph)
    with wrap_errors(
        f"Could not write {path.name}", "An ONNX file holds 2 GB; check the disk too."
    ):
        ir.save(graph, path, format="protobuf")
    return sizes, sizes.describe(graph.graph)


def _tidy(model: Any, batch_dim: int) -> None:
    """Drop the notes for debugging, which can outweigh a small model, and name the axes."""
    graph = model.graph
    for index, node in enumerate(ir.traversal.RecursiveGraphIterator(graph)):
        node.name = f"n{index}"
        for part in (node, *node.outputs):
            part.metadata_props.clear()
        for value in node.outputs:
            if value not in graph.outputs:
                value.name, value.shape, value.type = f"v{index}_{value.index()}", None, None
    for part in (graph, *graph.inputs, *graph.initializers.values()):
        part.metadata_props.clear()
    for value in (*graph.inputs, *graph.outputs):
        # An axis that the trace fixed comes as a symbol that is named for its size.
        value.shape = ir.Shape([int(str(s)) if str(s).isdigit() else s for s in value.shape])
    names: dict[Any, str] = {}
    for value in graph.inputs:
        for axis, size in enumerate(value.shape):
            if not isinstance(size, int) and size.value not in names:
                word = "batch" if axis == min(batch_dim, len(value.shape) - 1) else "length"
                names[size.value] = word if word not in names.values() else f"{word}_{len(names)}"
    for value in (*graph.inputs, *graph.outputs):
        sizes = [size if isinstance(size, int) else names.get(size.value) for size in value.shape]
        value.shape = ir.Shape(sizes)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the exporter's remarks on its own workings, and cut its errors to their cause."""
    names = "torch.onnx", "onnxscript", "onnx_ir"
    loggers = {logger: logger.level for logger in map(logging.getLogger, names)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        except Exception as error:
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            line = str(cause).strip().partition("\n")[0]
            raise Error(
                f"The model cannot be exported ({type(cause).__name__}: {line}). "
                "Check that torch.onnx.export takes the dense model, or upgrade torch."
            ) from error
        finally:
            for logger, level in loggers.items():
                logger.setLevel(level)
