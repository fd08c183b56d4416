"""Builds ONNX nodes in the place of others."""

import hashlib
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import torch
from onnxscript import ir
from torch import Tensor

OWN = "wlra"
"""The domain of the placeholders that a trace leaves. None stays in a file."""
ONNXRUNTIME = "com.microsoft"
BOOL, FLOAT = ir.DataType.BOOL, ir.DataType.FLOAT
INT32, INT64 = ir.DataType.INT32, ir.DataType.INT64

Value = Any


class Builder:
    """`op("Mul", x, 0.5)` adds a node. Equal nodes and equal constants are made only once.

    So layers that share an input quantize it once, and tied layers store their matrix once.
    """

    def __init__(self, model: Any, prefix: str) -> None:
        self._model, self._made = model, dict[Any, Value]()
        self._names = (f"{prefix}{number}" for number in count())
        self._place: ir.Node = None

    def replace(self, kind: str, build: Callable[[Any], Value]) -> None:
        """Put `build(node)` in the place of each placeholder of this `kind`."""
        for node in nodes_of(self._model):
            if (node.domain, node.op_type) == (OWN, kind):
                self._place, (old,) = node, node.outputs
                # A value that is made once may be given for two outputs, which need a name each.
                new = build(node)
                new = self._add("Identity", [new], "", {}) if old.is_graph_output() else new
                ir.convenience.replace_nodes_and_values(node.graph, node, [node], [], [old], [new])

    def __call__(
        self, kind: str, *operands: Any, domain: str = "", outputs: int = 1, **attributes: Any
    ) -> Value:
        """Return the node's output, or all of its `outputs` if it has several."""
        inputs = [x if isinstance(x, ir.Value) else self.constant(x) for x in operands]
        key = self._place.graph, kind, *inputs, repr(attributes)
        if key not in self._made:
            self._made[key] = self._add(kind, inputs, domain, attributes, outputs)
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
            made = ir.Value(name=tensor.name, const_value=tensor)
            made.shape, made.dtype = tensor.shape, tensor.dtype
            self._model.graph.register_initializer(made)
            self._made[key] = made
        return self._made[key]

    def _add(self, kind: str, inputs: Any, domain: str, attributes: Any, outputs: int = 1) -> Value:
        node = ir.node(kind, inputs, attributes, domain=domain, num_outputs=outputs)
        for value in node.outputs:
            value.name = next(self._names)
        self._place.prepend(node)
        self._model.opset_imports.setdefault(domain, 1)
        return node.outputs[0] if outputs == 1 else node.outputs


def nodes_of(model: Any) -> list[Any]:
    """List all nodes in order, with those of branches and loops."""
    return list(ir.traversal.RecursiveGraphIterator(model.graph))
