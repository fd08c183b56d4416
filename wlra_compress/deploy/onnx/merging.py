"""Joins a decoder's step and the keys and values of the encoder's states, as Optimum's merged file.

Optimum puts two whole decoders under one `If`. Here only the nodes that read those keys and values
are doubled, so a session packs each weight once, and no step copies that cache.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from onnxscript import ir

from wlra_compress.deploy.onnx.cache import PAST, PRESENT
from wlra_compress.deploy.onnx.exporting import Export
from wlra_compress.deploy.onnx.files import Session, data_file, file_bytes, save
from wlra_compress.deploy.onnx.graph import BOOL, Builder, Value


def merged(keys: Export, step: Export, path: Path) -> Export:
    """Replace the two files by one at `path`, which computes the `keys` unless it is given them."""
    save(_merge(ir.load(keys.path), ir.load(step.path)), path)
    for part in (keys.path, step.path):
        part.unlink()
        data_file(part).unlink(missing_ok=True)
    session = Session(path)
    return replace(
        step,
        path=path,
        file_bytes=file_bytes(path),
        inputs=session.inputs,
        outputs=session.outputs,
        difference=max(keys.difference, step.difference),
        int8_activations=keys.int8_activations or step.int8_activations,
        notes=tuple(dict.fromkeys(keys.notes + step.notes)),
        operators=dict(Counter(step.operators) + Counter(keys.operators)),
    )


def _merge(keys: ir.Model, model: ir.Model) -> ir.Model:
    graph, first, op = model.graph, keys.graph, Builder(model, "m")
    model.opset_imports.update(keys.opset_imports)
    inputs = {value.name: value for value in graph.inputs}
    pasts = [inputs[value.name.replace(PRESENT, PAST)] for value in first.outputs]
    readers = dict.fromkeys(use.node for past in pasts for use in past.uses())
    states, is_cached = inputs["encoder_hidden_states"], ir.val("use_cache_branch", BOOL, [1])
    graph.inputs.append(is_cached)
    if pasts[0].shape[1] * pasts[0].shape[3] != states.shape[2]:
        for past in (value for name, value in inputs.items() if name.startswith(PAST)):
            _free_head_size(op, past, reshape=past not in pasts)

    for value in ir.convenience.create_value_mapping(first).values():
        value.name = f"k{value.name}"
    first.inputs.pop().replace_all_uses_with(states)
    # As in Optimum's file, later steps return empty tensors, and the caller keeps the first step's.
    op.graph = later = ir.Graph([], [], nodes=[], name="later")
    later.outputs.extend(op("Slice", past, [0], [0], [2]) for past in pasts)
    graph.append(fresh := _if(is_cached, later, first))
    for past, value in zip(pasts, fresh.outputs, strict=True):
        past.shape = ir.Shape([*past.shape[:2], "encoder_sequence_length_out", past.shape[3]])
        value.name = past.name.replace(PAST, PRESENT)
        value.shape, value.type = past.shape, past.type
    outputs = {value.name: value for value in (*graph.outputs, *fresh.outputs)}
    presents = (name.replace(PAST, PRESENT) for name in inputs if name.startswith(PAST))
    graph.outputs[1:] = [outputs[name] for name in presents]

    instead = dict(zip(pasts, fresh.outputs, strict=True))
    for node in readers:
        cached = _alone(node, node.inputs, "c")
        new = _if(is_cached, cached, _alone(node, [instead.get(x, x) for x in node.inputs], "f"))
        ir.convenience.replace_nodes_and_values(
            node.graph, node, [node], [new], node.outputs, new.outputs
        )
    graph.sort()
    return model


def _free_head_size(op: Builder, past: Value, reshape: bool) -> None:
    """Take an empty `past` with heads of any size. Optimum's guess is wrong for Flan-T5-small."""
    for node, place in past.uses() if reshape else ():
        shape = op("Concat", op("Shape", past, end=3), [past.shape[3]], axis=0)
        node.replace_input_with(place, op("Reshape", past, shape, allowzero=1))
    past.shape = ir.Shape([*past.shape[:3], "head_size"])


def _if(condition: Value, then: ir.Graph, otherwise: ir.Graph) -> ir.Node:
    branches = {"then_branch": then, "else_branch": otherwise}
    return ir.node("If", [condition], branches, num_outputs=len(then.outputs))


def _alone(node: ir.Node, inputs: Sequence[Value | None], prefix: str) -> ir.Graph:
    """Return a branch in which a copy of `node` gets these `inputs`."""
    outputs = [ir.val(f"{prefix}{value.name}") for value in node.outputs]
    copy = ir.Node(node.domain, node.op_type, inputs, node.attributes, outputs=outputs)
    return ir.Graph([], outputs, nodes=[copy], name=prefix)
