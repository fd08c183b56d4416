"""Traces a model into an ONNX graph, and writes that with a choice of operators."""

import logging
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from onnx_ir.passes.common import DeduplicateInitializersPass, RemoveUnusedNodesPass
from onnxscript import ir, optimizer
from torch import Tensor, nn

from wlra_compress.deploy.onnx import fusion as onnx_fusion
from wlra_compress.deploy.onnx import layers as onnx_layers
from wlra_compress.deploy.onnx.files import Session, least_runtime, save
from wlra_compress.deploy.onnx.graph import OWN, nodes_of
from wlra_compress.deploy.onnx.layers import StandIns
from wlra_compress.deploy.onnx.limits import Axis, Limits
from wlra_compress.deploy.onnx.parts import ExportedPass, with_inputs
from wlra_compress.deploy.onnx.products import Operator
from wlra_compress.errors import Error

_FOLDED_NUMBERS = 16
"""Larger constants are left for onnxruntime to compute, so that they take no room in the file."""


class TracedGraph:
    """The graph of `part`, whose model holds `stand_ins`. Axes are dynamic where they can be."""

    limits: Limits
    sizes: str
    """The `limits` in words."""
    runtime: str
    """The oldest onnxruntime that runs it. All three describe the last file that was written."""

    def __init__(self, part: ExportedPass, stand_ins: StandIns) -> None:
        self._part, self._stand_ins = part, stand_ins
        shapes = [dict.fromkeys(axes, torch.export.Dim.AUTO) for axes in part.free_axes()]
        # Inputs that are one tensor would be exported as one.
        tensors = [tensor.clone() for tensor in part.inputs.values()]
        flat = _Flat(part)
        with _quiet():
            traced = torch.export.export(flat, (tensors,), dynamic_shapes=(shapes,), strict=False)
            self._traced_limits = Limits.of(traced, part.inputs).given(part.axis_names())
            onnx_fusion.mark_attention(traced)
            program = torch.onnx.export(
                traced,
                input_names=list(part.inputs),
                output_names=part.outputs,
                custom_translation_table=onnx_layers.TRANSLATIONS | onnx_fusion.TRANSLATIONS,
                dynamo=True,
                optimize=False,
                verbose=False,
            )
            assert program is not None
            onnx_fusion.join_heads(program.model)
            self._model = optimizer.optimize(
                program.model, input_size_limit=_FOLDED_NUMBERS, output_size_limit=_FOLDED_NUMBERS
            )
            onnx_fusion.use_attention(self._model)
        DeduplicateInitializersPass(size_limit=2**22)(self._model)
        own = (node for node in nodes_of(self._model) if node.domain == OWN)
        self.steps: set[int] = {node.attributes["number"].value for node in own}
        """The numbers of the stand-ins' steps that the graph holds."""

    def write(
        self, operators: Mapping[int, Operator], never_one: Collection[Axis], path: Path
    ) -> Session:
        """Write a file with these `operators`, which refuses a size of 1 on axes `never_one`."""
        model = self._model.clone()
        self._stand_ins.write(model, operators)
        onnx_fusion.keep_additions_apart(model)
        RemoveUnusedNodesPass()(model)
        model.opset_imports.pop(OWN, None)
        _strip(model)
        _name_axes(model.graph, self._part)
        self.limits = self._traced_limits.without_one(never_one)
        if self.limits.conditions:
            self.limits.enforce(model.graph)
        self.sizes, self.runtime = self.limits.describe(model.graph), least_runtime(model)
        save(model, path)
        return Session(path)


class _Flat(nn.Module):
    def __init__(self, part: ExportedPass) -> None:
        super().__init__()
        self.model = part.model
        self._run = lambda model, inputs: part.pick(with_inputs(part.batch, inputs).call(model))
        self._routes = part.nan_routes.routes

    def forward(self, tensors: list[Tensor]) -> tuple[Tensor, ...]:
        # The model may overwrite its inputs, so they are read first.
        marks = [route.mark(tensors) for route in self._routes]
        outputs = [*self._run(self.model, tensors).values()]
        for route, mark in zip(self._routes, marks, strict=True):
            outputs[route.output] = route.marked(outputs[route.output], mark)
        return tuple(outputs)


def _strip(model: Any) -> None:
    """Drop the notes for debugging, which can outweigh a small model."""
    graph = model.graph
    for index, node in enumerate(nodes_of(model)):
        node.name = f"n{index}"
        for part in (node, *node.outputs):
            part.metadata_props.clear()
        for value in node.outputs:
            if value not in graph.outputs:
                value.name, value.shape, value.type = f"v{index}_{value.index()}", None, None
    for part in (graph, *graph.inputs, *graph.initializers.values()):
        part.metadata_props.clear()


def _name_axes(graph: Any, part: ExportedPass) -> None:
    for value in (*graph.inputs, *graph.outputs):
        # An axis that the trace fixed comes as a symbol that is named for its size.
        value.shape = ir.Shape([int(str(s)) if str(s).isdigit() else s for s in value.shape])
    names, given = dict[Any, str](), part.axis_names()
    for value in graph.inputs:
        for axis, size in enumerate(value.shape):
            if not isinstance(size, int) and size.value not in names:
                word = "batch" if axis == min(part.batch.dim, len(value.shape) - 1) else "length"
                names[size.value] = word if word not in names.values() else f"{word}_{len(names)}"
    for value in (*graph.inputs, *graph.outputs):
        value.shape = ir.Shape(
            size if isinstance(size, int) else given.get((value.name, axis), names.get(size.value))
            for axis, size in enumerate(value.shape)
        )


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
