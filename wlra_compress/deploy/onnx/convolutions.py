"""Static quantization of convolutions, in standard QuantizeLinear and DequantizeLinear pairs.

A runtime fuses a node whose inputs and output all pass through such pairs into an 8-bit kernel.
Values and nodes are given by name, which holds for every copy of a graph.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from onnxscript import ir
from torch import Tensor

from wlra_compress.deploy.onnx.graph import INT32, Builder, Value, Writer, source_of
from wlra_compress.deploy.onnx.layers import DOMAIN
from wlra_compress.deploy.onnx.weights import TINY, int8_weights

_BETWEEN = ("Add", "Concat", "MaxPool", "AveragePool")
"""These stay in 8 bits if all their inputs are."""


class Range(NamedTuple):
    """What a value held on the calibration inputs."""

    least: float
    greatest: float
    mean_square: float

    @property
    def step(self) -> float:
        return max(max(self.greatest, 0) - min(self.least, 0), TINY) / 255

    @property
    def noise(self) -> float:
        """The mean square error of its 8 bits, over its own mean square. Zeros show no range."""
        return self.step**2 / 12 / self.mean_square if self.mean_square else math.inf


def fold_norms(op: Builder) -> None:
    """Fold each BatchNorm into the convolution before it, as the file loads."""
    for norm in [node for node in op.graph if node.op_type == "BatchNormalization"]:
        x, gamma, beta, mean, variance = norm.inputs
        conv, sole = source_of(x, "Conv"), len(x.uses()) == 1 and not x.is_graph_output()
        if conv and sole and not norm.attributes.get_int("training_mode"):
            source, weight, bias = _operands(conv)
            epsilon = norm.attributes.get_float("epsilon", 1e-5)
            factor = op("Div", gamma, op("Sqrt", op("Add", variance, epsilon)))
            weight = op("Mul", weight, op("Reshape", factor, [-1] + [1] * (len(x.shape) - 1)))
            bias = op("Add", op("Mul", op("Sub", bias, mean), factor), beta)
            settings = {name: each.value for name, each in conv.attributes.items()}
            op.replace(norm, op("Conv", source, weight, bias, **settings))


def calibrate(
    graph: ir.Graph, observe: Callable[[Writer, Collection[Value]], dict[Value, Tensor]]
) -> tuple[dict[str, Range], dict[str, float]]:
    """Return the ranges of values, and the noise of each convolution that can be quantized.

    One that gives an output of the model stays in floats.
    """

    def summary(op: Builder, x: Value) -> Value:
        flat = op("Reshape", x, [-1])
        ends = op("ReduceMin", flat), op("ReduceMax", flat)
        return op("Concat", *ends, op("ReduceMean", op("Mul", flat, flat)), axis=0)

    convolutions = (n for n in graph if n.op_type == "Conv" and all(map(_is_fixed, n.inputs[1:])))
    ends = {
        n.name: (n.inputs[0], y) for n in convolutions if not (y := _activated(n)).is_graph_output()
    }
    values = {*_outputs(graph, ends).values(), *(x for x, _ in ends.values())}
    ranges = {x.name: Range(*fields.tolist()) for x, fields in observe(summary, values).items()}
    return ranges, {name: sum(ranges[x.name].noise for x in pair) for name, pair in ends.items()}


def quantize(op: Builder, chosen: Collection[str], ranges: Mapping[str, Range]) -> None:
    """Put the `chosen` convolutions in 8 bits, with one range for each value that they touch."""
    paired = dict[Value, Range]()

    def pair(x: Value, known: Range) -> Value:
        grid = known.step, np.uint8(round(-min(known.least, 0) / known.step))
        paired[value := op("DequantizeLinear", op("QuantizeLinear", x, *grid), *grid)] = known
        return value

    convolutions = [node for node in op.graph if node.name in chosen]
    for name, output in _outputs(op.graph, chosen).items():
        # With the range of its input, a max pool works on the codes themselves.
        users, pool = output.uses(), source_of(output, "MaxPool")
        value = pair(output, paired[pool.inputs[0]] if pool else ranges[name])
        for user, index in users:
            user.replace_input_with(index, value)
    for conv in convolutions:
        x, weight, bias = _operands(conv)
        x = x if x in paired else pair(x, ranges[x.name])
        # A channel whose weights are all but zero needs a coarser step for its bias to fit.
        least = op("Max", op("Div", op("Abs", bias), 2.0**30 * paired[x].step), TINY)
        axes = [*range(1, len(conv.outputs[0].shape))]
        codes, steps, zeros = int8_weights(op, weight, axes, least)
        weight = op("DequantizeLinear", codes, steps, zeros, axis=0)
        both = op("Max", op("Mul", steps, paired[x].step), TINY)
        bias = op("Cast", op("Round", op("Div", bias, both)), to=INT32)
        bias = op("DequantizeLinear", bias, both, axis=0)
        conv.resize_inputs(3)
        for index, value in enumerate((x, weight, bias)):
            conv.replace_input_with(index, value)


def _outputs(graph: ir.Graph, chosen: Collection[str]) -> dict[str, Value]:
    """Find the outputs of the `chosen` convolutions, and of the nodes between them."""
    found = dict[str, Value]()
    for node in graph:
        between = node.op_type in _BETWEEN and all(x.name in found for x in node.inputs)
        if (node.name in chosen or between) and not (output := _activated(node)).is_graph_output():
            found[output.name] = output
    return found


def _operands(conv: ir.Node) -> tuple[Value, Value, Value | float]:
    x, weight, bias = [*conv.inputs, None][:3]
    return x, weight, 0.0 if bias is None else bias


def _activated(node: ir.Node) -> Value:
    """Return the output of `node`, after a ReLU or a ReLU6 that alone reads it."""
    users = (output := node.outputs[0]).consumers()
    is_fused = len(users) == 1 and users[0].op_type in ("Relu", "Clip")
    return users[0].outputs[0] if is_fused and not output.is_graph_output() else output


def _is_fixed(value: Value | None) -> bool:
    """Tell whether a convolution's weight or bias is the same for all inputs."""
    if value is None or (node := value.producer()) is None:
        return value is None or value.const_value is not None
    return (node.domain == DOMAIN and value.shape.is_static()) or all(map(_is_fixed, node.inputs))
