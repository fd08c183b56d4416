"""Adds nodes and constants to an ONNX graph."""

import hashlib
from collections.abc import Callable
from itertools import count
from typing import Any, TypeAlias

import numpy as np
import torch
from onnxscript import ir
from torch import Tensor

OPSET = 23
ONNXRUNTIME = "com.microsoft"
BOOL, FLOAT = ir.DataType.BOOL, ir.DataType.FLOAT
INT32, INT64 = ir.DataType.INT32, ir.DataType.INT64

Value: TypeAlias = ir.Value


class Builder:
    """`op("Mul", x, 0.5)` adds a node at the end of `graph`, which must be sorted afterwards.

    Equal nodes and equal constants are made only once. So layers that share an input quantize it
    once, and tied layers store their matrix once.
    """

    def __init__(self, model: ir.Model, prefix: str) -> None:
        self.model, self.graph, self._made = model, model.graph, dict[object, Value]()
        self._names = (f"{prefix}{number}" for number in count())

    def __call__(self, kind: str, *operands: Any, domain: str = "", **attributes: Any) -> Value:
        inputs = [x if isinstance(x, ir.Value) else self.constant(x) for x in operands]
        key = self.graph, kind, *inputs, repr(attributes)
        if key not in self._made:
            node = ir.node(kind, inputs, attributes, domain=domain)
            node.outputs[0].name, self._made[key] = next(self._names), node.outputs[0]
            self.graph.append(node)
            self.model.opset_imports.setdefault(domain, 1)
        return self._made[key]

    def constant(self, value: Any) -> Value:
        """Store a tensor or an array. Python's numbers become int64 or float32."""
        if isinstance(value, Tensor) and value.dtype == torch.bfloat16:
            array = value.view(torch.int16).numpy().view(ir.DataType.BFLOAT16.numpy())
        else:
            array = np.asarray(torch.tensor(value) if isinstance(value, float | list) else value)
        key = array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        if key not in self._made:
            tensor = ir.Tensor(array, name=next(self._names))
            made = Value(name=tensor.name, const_value=tensor)
            made.shape, made.dtype = tensor.shape, tensor.dtype
            self.model.graph.register_initializer(made)
            self._made[key] = made
        return self._made[key]

    def replace(self, node: ir.Node, new: Value) -> None:
        """Give the users of `node` the value `new`, and remove it."""
        (old,) = node.outputs
        if old.is_graph_output():
            # `new` may stand for two outputs, which need a name each.
            self.graph.append(identity := ir.node("Identity", [new]))
            (new,) = identity.outputs
        ir.convenience.replace_nodes_and_values(self.graph, node, [node], [], [old], [new])


Writer = Callable[[Builder, Value], Value]
"""Adds the nodes that compute one value from another."""


def nodes_of(model: ir.Model) -> list[ir.Node]:
    """List all nodes in order, with those of branches and loops."""
    return list(ir.traversal.RecursiveGraphIterator(model.graph))


def source_of(value: Value, kind: str) -> ir.Node | None:
    """Return the node that makes `value`, if it is of this `kind`."""
    node = value.producer()
    return node if node is not None and node.op_type == kind else None
