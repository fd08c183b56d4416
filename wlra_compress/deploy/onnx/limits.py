"""The sizes for which a trace holds, and a check of them inside the ONNX graph.

A trace takes one side of each branch on a size, and notes that as a condition. ONNX has no place
for those, so the graph computes them, and fails where one is false.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import sympy
from onnxscript import ir
from torch import SymInt, Tensor

from wlra_compress.deploy.onnx.graph import Builder, Value

Axis = tuple[str, int]

_OPERATORS = {"Add": "Add", "Mul": "Mul", "Pow": "Pow", "PowByNatural": "Pow", "Min": "Min"}
_OPERATORS |= {"Max": "Max", "And": "And", "Or": "Or", "IntTrueDiv": "Div", "Equality": "Equal"}
_OPERATORS |= {"LessThan": "LessOrEqual", "GreaterThan": "GreaterOrEqual"}
_OPERATORS |= {"StrictLessThan": "Less", "StrictGreaterThan": "Greater"}
_COMPOSED = {"Unequality", "Not", "FloorDiv", "CleanDiv", "Mod", "PythonMod"}


@dataclass(frozen=True)
class Limits:
    """`conditions` on the sizes of some `axes`. torch traces as if no size were below 2."""

    axes: dict[Any, Axis]
    conditions: list[Any]

    @classmethod
    def of(cls, traced: Any, inputs: Mapping[str, Tensor]) -> "Limits":
        names = traced.graph_signature.user_inputs
        fakes = [node.meta["val"] for node in traced.graph.nodes if node.name in names]
        nodes: dict[Axis, Any] = {
            (name, axis): size.node
            for name, fake in zip(inputs, fakes, strict=True)
            for axis, size in enumerate(fake.shape)
            if isinstance(size, SymInt)
        }
        if not nodes:
            return cls({}, [])
        shapes = next(iter(nodes.values())).shape_env
        same = {old: new for old, new in shapes.replacements.items() if new.is_Atom}
        symbols = {axis: node._expr.xreplace(same) for axis, node in nodes.items()}
        axes = {symbol: axis for axis, symbol in reversed(symbols.items()) if symbol.is_Symbol}
        at_least_two = {symbol: sympy.Max(symbol, 2) for symbol in axes}
        conditions = []
        for guard in (guard.expr.xreplace(same) for guard in shapes.guards):
            if not guard.free_symbols or not guard.free_symbols <= axes.keys():
                continue
            if not _translates(guard):
                sizes = ((s, inputs[axes[s][0]].shape[axes[s][1]]) for s in guard.free_symbols)
                conditions += [sympy.Eq(symbol, size) for symbol, size in sizes]
            elif guard.subs(dict.fromkeys(axes, 1)) or not guard.subs(dict.fromkeys(axes, 2)):
                conditions.append(guard)
            else:
                conditions.append(guard.xreplace(at_least_two))
        return cls(axes, [each for each in dict.fromkeys(conditions) if each.free_symbols])

    def without_one(self, axes: Collection[Axis]) -> "Limits":
        """Add the condition that `axes` have a size of 2 or more."""
        added = [symbol >= 2 for symbol, axis in self.axes.items() if axis in axes]
        return Limits(self.axes, added + self.conditions)

    def given(self, names: Mapping[Axis, str]) -> "Limits":
        """Drop the conditions that follow from the `names` of axes, such as "past + length"."""
        sizes = {s: sympy.sympify(names[axis]) for s, axis in self.axes.items() if axis in names}
        kept = (c for c in self.conditions if c.xreplace(sizes).simplify() is not sympy.true)
        return Limits(self.axes, list(kept)) if sizes else self

    def allow(self, tensors: Mapping[str, Tensor]) -> bool:
        sizes = {symbol: tensors[name].shape[axis] for symbol, (name, axis) in self.axes.items()}
        return all(condition.subs(sizes) for condition in self.conditions)

    def describe(self, graph: Any) -> str:
        """Write the conditions with the names that `graph` has for its axes."""
        shapes = {value.name: value.shape for value in graph.inputs}
        names = {s: sympy.Symbol(str(shapes[name][axis])) for s, (name, axis) in self.axes.items()}
        return " and ".join(dict.fromkeys(str(each.xreplace(names)) for each in self.conditions))

    def enforce(self, op: Builder) -> None:
        """Make the first output depend on a lookup that is out of range if a condition fails."""
        if not self.conditions:
            return
        graph, inputs = op.graph, {value.name: value for value in op.graph.inputs}

        def computed(term: Any) -> Value:
            if term.is_Number:
                return op.constant(np.array([term], np.float64))
            if term.is_Symbol:
                name, axis = self.axes[term]
                size = op("Shape", inputs[name], start=axis, end=axis + 1)
                return op("Cast", size, to=ir.DataType.DOUBLE)
            kind, parts = type(term).__name__, [computed(part) for part in term.args]
            if kind in _OPERATORS:
                return reduce(lambda a, b: op(_OPERATORS[kind], a, b), parts)
            if kind in ("Not", "Unequality"):
                return op("Not", parts[0] if kind == "Not" else op("Equal", *parts))
            whole = op("Floor", op("Div", *parts))
            return op("Sub", parts[0], op("Mul", whole, parts[1])) if "Mod" in kind else whole

        holds = reduce(lambda a, b: op("And", a, b), map(computed, self.conditions))
        fails = op("Cast", op("Not", holds), to=ir.DataType.INT64)
        zero, old = op("Gather", [0], fails), graph.outputs[0]
        # onnxruntime's error quotes this name.
        zero.producer().name = f"This file takes only sizes with {self.describe(graph)}"
        new = op("Reshape", old, op("Add", op("Shape", old), zero), allowzero=1)
        new.name, old.name, new.shape, new.type = old.name, new.name, old.shape, old.type
        graph.outputs[0] = new


def _translates(term: Any) -> bool:
    known = term.is_Number or term.is_Symbol or type(term).__name__ in {*_OPERATORS, *_COMPOSED}
    return known and all(map(_translates, term.args))
