"""Stand-ins for quantized layers. A trace of one leaves numbered placeholders in the graph.

So a model is traced once, and each choice of operators is then written into a copy of that graph.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from onnxscript import ir
from torch import Tensor, nn

from wlra_compress.deploy.onnx.embeddings import look_up, reorder
from wlra_compress.deploy.onnx.graph import Builder, Writer, nodes_of
from wlra_compress.deploy.onnx.weights import OnnxMatrix
from wlra_compress.kernels.plain import EXACT
from wlra_compress.layers.compressed import StandIn
from wlra_compress.layers.product import ProductLayer, Stage

DOMAIN = "wlra"
"""The domain of the placeholders. None stays in a file."""


@dataclass(frozen=True)
class Product:
    """A product with a quantized matrix, for which one of several operators is chosen."""

    weights: OnnxMatrix
    input_bits: int


class StandIns:
    """The modules that are traced in the place of `layers`, and what their placeholders compute.

    The layers are set to take their inputs exactly, since a file is checked against them.
    """

    def __init__(self, layers: list[ProductLayer]) -> None:
        self._weights = {m: OnnxMatrix(m) for layer in layers for m in layer.matrices}
        self._input_bits = {layer: getattr(layer, "input_bits", 8) for layer in layers}
        self._numbers, self._writers = dict[object, int](), dict[int, Writer]()
        self.products: dict[int, Product] = {}
        self.modules: dict[nn.Module, nn.Module] = {m: _Traced(m, self) for m in layers}
        for layer in layers:
            vars(layer).update(input_bits=EXACT)

    def write(self, op: Builder, operators: Mapping[int, Writer]) -> None:
        """Replace the placeholders of a model, with these `operators` for the products."""
        writers = {**self._writers, **operators}
        for number, node in placeholders(op.model):
            op.graph = node.graph
            op.replace(node, writers[number](op, node.inputs[0]))
        op.graph = op.model.graph

    def trace(self, layer: ProductLayer, x: Tensor) -> Tensor:
        pieces, places = layer.pieces()
        if layer.operation.looks_up:
            bands = [[self._weights[m] for m in piece.matrices] for piece in pieces]
            lookup = partial(look_up, bands, places)
            return self._placeholder(layer, x, [*x.shape, layer.shape[1]], lookup)
        outputs = []
        for piece in pieces:
            *early, last = piece.stages(piece.operation)
            inner = x
            for stage in early:
                inner = self._stage(layer, stage, inner, None)
            outputs.append(self._stage(layer, last, inner, piece.bias))
        if places is None:
            return outputs[0]
        joined = torch.cat(outputs, -1)
        output = self._placeholder(layer, joined, joined.shape, partial(reorder, places))
        return output if layer.bias is None else output + layer.bias

    def _stage(self, layer: ProductLayer, stage: Stage, x: Tensor, bias: Tensor | None) -> Tensor:
        weights, key = self._weights[stage.matrix], (layer, stage.matrix)
        if not stage.operation.takes_rows:
            matrix = self._placeholder(key, x, weights.shape, lambda op, _: weights.rows(op))
            return stage.operation.apply(x, matrix, bias)
        output = self._placeholder(key, x, [*x.shape[:-1], weights.shape[0]])
        self.products[self._numbers[key]] = Product(weights, self._input_bits[layer])
        return output if bias is None else output + bias

    def _placeholder(
        self, key: object, x: Tensor, shape: Any, write: Writer | None = None
    ) -> Tensor:
        number = self._numbers.setdefault(key, len(self._numbers))
        if write:
            self._writers[number] = write
        return torch.onnx.ops.symbolic(
            f"{DOMAIN}::Step", [x], {"number": number}, dtype=torch.float32, shape=shape, version=1
        )


class _Traced(StandIn):
    _source: ProductLayer

    def __init__(self, source: ProductLayer, stand_ins: StandIns) -> None:
        super().__init__(source)
        self.operation, self.shape = source.operation, source.shape
        self._trace = partial(stand_ins.trace, source)

    def forward(self, input: Tensor) -> Tensor:
        return self._trace(input) if torch.compiler.is_compiling() else self._source.forward(input)


def placeholders(model: ir.Model) -> list[tuple[int, ir.Node]]:
    """List the placeholders in order, each after its number."""
    return [(n.attributes["number"].value, n) for n in nodes_of(model) if n.domain == DOMAIN]
