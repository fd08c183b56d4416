"""Stand-ins for quantized layers. A trace of one leaves numbered placeholders in the graph.

So a model is traced once, and each choice of operators is then written into a copy of that graph.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from onnxscript import ir
from torch import Tensor, nn

from wlra_compress.deploy.onnx.embeddings import look_up, reorder
from wlra_compress.deploy.onnx.graph import Builder, Writer, nodes_of
from wlra_compress.deploy.onnx.products import Operator
from wlra_compress.deploy.onnx.weights import OnnxMatrix
from wlra_compress.layers.compressed import StandIn
from wlra_compress.layers.matrices import KernelMatrix
from wlra_compress.layers.product import ProductLayer

DOMAIN = "wlra"
"""The domain of the placeholders. None stays in a file."""
_MERGED_ABOVE = 0.85
"""Factors that keep this share of a convolution's arithmetic are multiplied out as a file loads."""


class StandIns:
    """The modules that are traced in the place of `layers`, and what their placeholders compute."""

    def __init__(self, layers: list[ProductLayer]) -> None:
        self._weights = {m: OnnxMatrix(m) for layer in layers for m in layer.matrices}
        self._numbers, self._writers = dict[object, int](), dict[int, Writer]()
        self.products, self.input_bits = dict[int, Operator](), dict[int, int]()
        self.modules: dict[Any, nn.Module] = {m: _Traced(m, self) for m in layers}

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
        if not layer.operation.takes_rows:
            return _convolve(layer, x, [self._decoded(m, x) for m in layer.matrices])
        if places is None:
            return self._chain(layer, layer, x)
        output = torch.cat([self._chain(layer, piece, x) for piece in pieces], -1)
        output = self._placeholder(layer, output, output.shape, partial(reorder, places))
        return output if layer.bias is None else output + layer.bias

    def _decoded(self, matrix: KernelMatrix, x: Tensor) -> Tensor:
        weights = self._weights[matrix]
        return self._placeholder(matrix, x, matrix.shape, lambda op, _: weights.rows(op))

    def _chain(self, layer: ProductLayer, piece: ProductLayer, x: Tensor) -> Tensor:
        for matrix in reversed(piece.matrices):
            bias = piece.bias if matrix is piece.matrices[0] else None
            product, key = Operator(self._weights[matrix], bias), (layer, matrix)
            x = self._placeholder(key, x, [*x.shape[:-1], matrix.shape[0]], product)
            self.products[self._numbers[key]] = product
            self.input_bits[self._numbers[key]] = layer.input_bits
        return x

    def _placeholder(self, key: object, x: Tensor, shape: Any, write: Writer) -> Tensor:
        number = self._numbers.setdefault(key, len(self._numbers))
        self._writers[number] = write
        return torch.onnx.ops.symbolic(
            f"{DOMAIN}::Step", [x], {"number": number}, dtype=torch.float32, shape=shape, version=1
        )


class _Traced(StandIn):
    _source: ProductLayer

    def __init__(self, source: ProductLayer, stand_ins: StandIns) -> None:
        super().__init__(source)
        self._trace = partial(stand_ins.trace, source)

    def forward(self, input: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return self._trace(input)
        # Files are compared with the model on exact inputs, whatever precision it has saved.
        source = self._source
        return source.take(input) if source.operation.looks_up else source.multiply(input)


def _convolve(layer: ProductLayer, x: Tensor, matrices: list[Tensor]) -> Tensor:
    """Apply an operation such as a convolution, whose matrices are decoded as the file loads."""
    if len(matrices) == 2 and layer.multiply_adds() > _MERGED_ABOVE * math.prod(layer.shape):
        taps = matrices[0].unflatten(1, (len(matrices[1]), -1)).mT
        matrices = [(taps @ matrices[1]).mT.flatten(1)]
    if len(matrices) == 1:
        return layer.operation.apply(x, matrices[0], layer.bias)
    (left, right), (first, second) = matrices, layer.stages(layer.operation)
    # onnxruntime's fast 8-bit kernel takes channels in fours.
    if layer.operation.maps_rows and (missing := -len(right) % 4):
        left = F.pad(left, (0, missing * left.shape[1] // len(right)))
        right = F.pad(right, (0, 0, 0, missing))
    return second.operation.apply(first.operation.apply(x, right), left, layer.bias)


def placeholders(model: ir.Model) -> list[tuple[int, ir.Node]]:
    """List the placeholders in order, each after its number."""
    return [(n.attributes["number"].value, n) for n in nodes_of(model) if n.domain == DOMAIN]
