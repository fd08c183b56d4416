"""Traces a model into an ONNX graph, and writes that with a choice of operators."""

import logging
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from onnx_ir.passes import common as passes
from onnxscript import ir, optimizer
from torch import Tensor, nn

from wlra_compress.deploy.onnx import convolutions, fusion
from wlra_compress.deploy.onnx.convolutions import Range
from wlra_compress.deploy.onnx.files import Session, save
from wlra_compress.deploy.onnx.graph import FLOAT, OPSET, Builder, Value, Writer, nodes_of
from wlra_compress.deploy.onnx.layers import DOMAIN, StandIns, placeholders
from wlra_compress.deploy.onnx.limits import Limits
from wlra_compress.deploy.onnx.parts import ExportedPass, Named, with_inputs
from wlra_compress.deploy.onnx.products import Operator
from wlra_compress.errors import Error

_FOLDED_NUMBERS = 16
"""Larger constants are left for onnxruntime to compute, so that they take no room in the file."""
_SDPA = torch.ops.aten.scaled_dot_product_attention.default


@dataclass(frozen=True)
class Choice:
    """An operator for each product, and the convolutions that work in 8 bits, with their ranges."""

    operators: dict[int, Operator]
    convolutions: list[str] = field(default_factory=list)
    ranges: dict[str, Range] = field(default_factory=dict)

    def counts(self) -> dict[str, int]:
        names = [operator.name for operator in self.operators.values()]
        return dict(Counter(names + ["int8 convolution"] * len(self.convolutions)).most_common())


class TracedGraph:
    """The graph of `part`, whose model holds `stand_ins`. Axes are dynamic where they can be."""

    def __init__(self, part: ExportedPass, stand_ins: StandIns) -> None:
        self.part, self.stand_ins = part, stand_ins
        shapes = [dict.fromkeys(axes, torch.export.Dim.AUTO) for axes in part.free_axes()]
        # Inputs that are one tensor would be exported as one.
        tensors = [tensor.clone() for tensor in part.inputs.values()]
        flat = _Flat(part)
        with _quiet():
            traced = torch.export.export(flat, (tensors,), dynamic_shapes=(shapes,), strict=False)
            self.limits = Limits.of(traced, part.inputs).given(part.axis_names())
            program = torch.onnx.export(
                traced,
                input_names=list(part.inputs),
                output_names=part.outputs,
                opset_version=OPSET,
                custom_translation_table={_SDPA: fusion.attention},
                dynamo=True,
                optimize=False,
                verbose=False,
            )
            assert program is not None
            self.model = optimizer.optimize(
                program.model, input_size_limit=_FOLDED_NUMBERS, output_size_limit=_FOLDED_NUMBERS
            )
        passes.DeduplicateInitializersPass(size_limit=2**22)(self.model)
        passes.IdentityEliminationPass()(self.model)
        fusion.drop_reshapes(self.model)
        convolutions.fold_norms(Builder(self.model, "f"))
        _name_axes(_tidy(self.model).graph, part)
        used = (number for number, _ in placeholders(self.model))
        self.products = {n: stand_ins.products[n] for n in used if n in stand_ins.products}

    def write(self, choice: Choice, path: Path) -> Session:
        """Write a file with this `choice`, which refuses sizes outside the `limits`."""
        op = Builder(model := self.model.clone(), "w")
        convolutions.quantize(op, choice.convolutions, choice.ranges)
        self.stand_ins.write(op, choice.operators)
        fusion.keep_additions_apart(model)
        _halve_vectors(op)
        _strip(_tidy(model))
        self.limits.enforce(Builder(model, "c"))
        save(model, path)
        return Session(path)

    def observe(
        self, choice: Choice, inputs: Named, scratch: Path, summary: Writer, of: Collection[Value]
    ) -> dict[Value, Tensor]:
        """Run the graph on `inputs`, and return a `summary` of each value in `of`."""
        if not of:
            return {}
        op = Builder(model := self.model.clone(), "w")
        values = ir.convenience.create_value_mapping(model.graph)
        model.graph.outputs[:] = [summary(op, values[value.name]) for value in of]
        self.stand_ins.write(op, choice.operators)
        save(_tidy(model), scratch)
        return dict(zip(of, Session(scratch).run(inputs), strict=True))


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


def _tidy(model: ir.Model) -> ir.Model:
    model.graph.sort()
    passes.RemoveUnusedNodesPass()(model)
    return model


def _halve_vectors(op: Builder) -> None:
    """Store in 16 bits the vectors that lose nothing by it, such as a saved model's biases."""
    for value in [each for each in op.graph.initializers.values() if each.dtype == FLOAT]:
        size = value.const_value.size
        if value.const_value.shape == (size,) and size > 16 and not value.is_graph_output():
            exact = torch.tensor(value.const_value.numpy())
            halves = (exact.to(dtype) for dtype in (torch.float16, torch.bfloat16))
            if (half := next((h for h in halves if h.float().equal(exact)), None)) is not None:
                value.replace_all_uses_with(op("Cast", half, to=FLOAT))


def _strip(model: ir.Model) -> None:
    """Drop the names and notes for debugging, which can outweigh a small model."""
    graph, nodes = model.graph, nodes_of(model)
    model.opset_imports.pop(DOMAIN, None)
    inner = [value for node in nodes for value in node.outputs if value not in graph.outputs]
    for index, value in enumerate([*graph.initializers.values(), *inner]):
        if not value.is_graph_output():
            value.name, value.shape, value.type = f"{index}", None, None
    for part in (graph, *nodes, *ir.convenience.create_value_mapping(graph).values()):
        part.metadata_props.clear()
    for node in nodes:
        node.name = None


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
