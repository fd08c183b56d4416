"""Stand-ins for quantized layers. A trace of one leaves numbered placeholders in the graph.

So a model is traced once, and each choice of operators is then written into a copy of that graph.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from onnx.defs import OpSchema
from onnxscript.values import Op, Opset
from torch import Tensor, nn

from wlra_compress.deploy.onnx.embeddings import EmbeddingLookup, stored_places
from wlra_compress.deploy.onnx.graph import OWN, Builder, Value
from wlra_compress.deploy.onnx.products import Operator
from wlra_compress.deploy.onnx.weights import OnnxMatrix
from wlra_compress.deploy.torch.staging import StagedLayer, constant
from wlra_compress.layers.product import ProductLayer, Stage
from wlra_compress.quantization.packing import unpack_places

_TYPES = [f"tensor({name})" for name in ("float", "bool", "int32", "int64")]

torch.library.define("wlra::step", "(Tensor x, SymInt[] shape, int number) -> Tensor")
torch.library.register_fake(
    "wlra::step", lambda x, shape, number: x.new_empty(shape, dtype=torch.float32)
)


def placeholder(name: str, inputs: int, **attributes: Any) -> Any:
    """Declare a node that the exporter passes on, and whose attributes have these types."""
    schema = OpSchema(
        name,
        OWN,
        1,
        inputs=[OpSchema.FormalParameter(f"input{i}", f"T{i}") for i in range(inputs)],
        outputs=[OpSchema.FormalParameter("output", f"T{inputs}")],
        type_constraints=[(f"T{i}", _TYPES, "") for i in range(inputs + 1)],
        attributes=[OpSchema.Attribute(*pair) for pair in attributes.items()],
    )
    return Op(Opset(OWN, 1), name, schema)


def _step(x: Any, shape: Any, number: int) -> Any:
    return placeholder("Placeholder", 1, number=OpSchema.AttrType.INT)(x, number=number)


TRANSLATIONS: dict[Any, Callable[..., Any]] = {torch.ops.wlra.step.default: _step}


class Placeholder(nn.Module):
    """Computes `run`. In a trace, it is a placeholder whose output has shape(x.shape)."""

    def __init__(
        self, number: int, run: Callable[[Tensor], Tensor], shape: Callable[[Any], list[Any]]
    ) -> None:
        super().__init__()
        self.number, self._run, self._shape = number, run, shape

    def forward(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return torch.ops.wlra.step(x, self._shape(x.shape), self.number)
        return self._run(x)


@dataclass(frozen=True)
class Product:
    """A product with a quantized matrix, for which one of several operators is chosen."""

    step: Placeholder
    weights: OnnxMatrix
    bias: Tensor | None


class StandIns:
    """The modules that are traced in the place of `layers`, and what their placeholders compute."""

    def __init__(self, layers: list[ProductLayer]) -> None:
        self._weights = {
            matrix: OnnxMatrix(matrix) for layer in layers for matrix in layer.matrices
        }
        self._writers: list[Callable[[Builder, Value], Value] | None] = []
        self.products: dict[int, Product] = {}
        self.modules: dict[nn.Module, nn.Module] = {
            layer: StagedLayer(layer, self._body(layer)) for layer in layers
        }

    def write(self, model: Any, operators: Mapping[int, Operator]) -> None:
        """Replace the placeholders of an ONNX `model`, with these `operators` for the products."""

        def build(node: Any) -> Value:
            number, (x,) = node.attributes["number"].value, node.inputs
            if write := self._writers[number]:
                return write(op, x)
            return operators[number].write(op, x, self.products[number].bias)

        op = Builder(model, "w")
        op.replace("Placeholder", build)

    def _body(self, layer: ProductLayer) -> nn.Module:
        (pieces, packed), inputs = layer.pieces(), layer.shape[1]
        places = None if packed is None else unpack_places(packed)
        if layer.operation.looks_up:
            table = EmbeddingLookup(
                [[self._weights[m] for m in piece.matrices] for piece in pieces], places
            )
            return self._step(layer.take, lambda shape: [*shape, inputs], table.write)
        if places is None:
            return self._chain(layer)
        reorder = partial(torch.index_select, dim=-1, index=places)
        step = self._step(reorder, list, partial(_reorder, places))
        return _WithBias(nn.Sequential(_JoinedOutputs(map(self._chain, pieces)), step), layer.bias)

    def _chain(self, layer: ProductLayer) -> nn.Module:
        *early, last = layer.stages(layer.operation)
        stages = [*(self._stage(stage, None) for stage in early), self._stage(last, layer.bias)]
        return nn.Sequential(*stages)

    def _stage(self, stage: Stage, bias: Tensor | None) -> nn.Module:
        weights = self._weights[stage.matrix]
        if not stage.operation.takes_rows:
            matrix = self._step(
                lambda _: stage.matrix.rows(),
                lambda _: [*weights.shape],
                lambda op, _: weights.rows(op),
            )
            return _Decoded(stage, matrix, bias)
        step = self._step(partial(stage.apply, bias=bias), lambda s: [*s[:-1], weights.shape[0]])
        self.products[step.number] = Product(step, weights, None if bias is None else bias.detach())
        return step

    def _step(self, run: Any, shape: Any, write: Any = None) -> Placeholder:
        self._writers.append(write)
        return Placeholder(len(self._writers) - 1, run, shape)


def _reorder(places: Tensor, op: Builder, x: Value) -> Value:
    # Gather would copy the entries one call at a time.
    return op("GatherElements", x, op("Expand", stored_places(op, places), op("Shape", x)), axis=-1)


class _WithBias(nn.Module):
    bias: Tensor | None

    def __init__(self, body: nn.Module, bias: Tensor | None) -> None:
        super().__init__()
        self.body = body
        constant(self, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        return self.body(x) if self.bias is None else self.body(x) + self.bias


class _Decoded(_WithBias):
    """An operation such as a convolution, whose matrix is decoded as the session starts."""

    def __init__(self, stage: Stage, matrix: Placeholder, bias: Tensor | None) -> None:
        super().__init__(matrix, bias)
        self.operation = stage.operation

    def forward(self, x: Tensor) -> Tensor:
        return self.operation.apply(x, self.body(x), self.bias)


class _JoinedOutputs(nn.ModuleList):
    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([band(x) for band in self], -1)
