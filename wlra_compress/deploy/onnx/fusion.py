"""Brings attention, layer norms and GELU into the shapes that onnxruntime runs fastest on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from onnx.defs import OpSchema
from onnxscript import version_converter

from wlra_compress.deploy.onnx.graph import BOOL, FLOAT, OWN, Builder, Value, nodes_of
from wlra_compress.deploy.onnx.layers import placeholder

ATTENTION_OPSET = 23
_SWAP_HEADS = [0, 2, 1, 3]
_SDPA = torch.ops.aten.scaled_dot_product_attention.default

torch.library.define(
    "wlra::attention",
    "(Tensor query, Tensor key, Tensor value, Tensor? mask, float scale, int causal) -> Tensor",
)
torch.library.register_fake(
    "wlra::attention",
    # These are the strides of torch's own output, on which the views that follow may count.
    lambda query, key, value, mask, scale, causal: _SDPA(query, key, value, mask, 0, bool(causal)),
)


def _attention(query: Any, key: Any, value: Any, mask: Any, scale: float, causal: int) -> Any:
    inputs = [each for each in (query, key, value, mask) if each is not None]
    kinds = {"scale": OpSchema.AttrType.FLOAT, "is_causal": OpSchema.AttrType.INT}
    return placeholder("Heads", len(inputs), **kinds)(*inputs, scale=scale, is_causal=causal)


TRANSLATIONS: dict[Any, Callable[..., Any]] = {torch.ops.wlra.attention.default: _attention}


def mark_attention(traced: Any) -> None:
    """In a torch program, keep each attention whole that ONNX's `Attention` can compute."""
    for node in traced.graph.find_nodes(op="call_function", target=_SDPA):
        names = (argument.name for argument in _SDPA._schema.arguments)
        given = dict(zip(names, node.args, strict=False)) | node.kwargs
        inputs, scale = [given[name] for name in ("query", "key", "value")], given.get("scale")
        shapes = [each.meta["val"].shape for each in inputs]
        fixed = all(len(s) == 4 and type(s[1]) is type(s[3]) is int for s in shapes)
        alike = len({str(shape[:2]) for shape in shapes}) == 1
        if fixed and alike and not given.get("dropout_p") and scale != 0:
            settings = scale or shapes[0][3] ** -0.5, int(given.get("is_causal", False))
            node.target, node.kwargs = torch.ops.wlra.attention.default, {}
            node.args = *inputs, given.get("attn_mask"), *settings
    traced.graph_module.recompile()


def join_heads(model: Any) -> None:
    """Give attention its inputs from before they were split into heads, which spares 4 copies."""
    op = Builder(model, "a")
    op.replace("Heads", partial(_joined, op))


def use_attention(model: Any) -> None:
    """Move to the opset of `Attention`, if there is any. ONNX's optimizer comes before this."""
    if attentions := [n for n in nodes_of(model) if (n.domain, n.op_type) == (OWN, "Attention")]:
        version_converter.convert_version(model, ATTENTION_OPSET)
    for node in attentions:
        node.domain = ""


def keep_additions_apart(model: Any) -> None:
    """Write the Add before a layer norm or a GELU as a Sum, which onnxruntime leaves alone.

    It would fuse them into SkipLayerNormalization and BiasGelu, which take 1.5 to 4 times as long.
    """
    for node in nodes_of(model):
        if node.op_type in ("LayerNormalization", "Gelu"):
            source = node.inputs[0].producer()
            if source is not None and source.op_type == "Add" and not _follows_matmul(source):
                source.op_type = "Sum"


def _follows_matmul(node: Any) -> bool:
    """Tell whether an Add is the bias of a float product, into which it is better fused."""
    return any(x.producer() and x.producer().op_type == "MatMul" for x in node.inputs)


def _joined(op: Builder, node: Any) -> Value:
    (query, key, value, *masks), settings = node.inputs, node.attributes.values()
    attend = partial(op, "Attention", domain=OWN, **{each.name: each.value for each in settings})
    joined = [_before_split(each) for each in (query, key, value)]
    is_boolean = bool(masks) and masks[0].dtype == BOOL
    # The operator broadcasts a mask over examples and heads alone.
    if masks and (len(masks[0].shape) < 4 or 1 in masks[0].shape[2:]):
        lengths = (op("Shape", each, start=2, end=3) for each in (query, key))
        masks = [op("Expand", masks[0], op("Concat", [1, 1], *lengths, axis=0))]
    if any(each is None for each in joined):
        output = attend(query, key, value, *masks)
        if not is_boolean:
            return output
        # For a query that sees no key, such as left padding, torch gives zeros and onnxruntime 1.27
        # does not. Those rows go into a cache, which is compared whole.
        return op("Mul", output, op("ReduceMax", op("Cast", masks[0], to=FLOAT), [-1]))
    heads = query.shape[1]
    output = attend(*joined, *masks, q_num_heads=heads, kv_num_heads=heads)
    # The optimizer cancels this against the model's own transpose.
    split = op("Reshape", output, [0, 0, heads, value.shape[3]])
    return op("Transpose", split, perm=_SWAP_HEADS)


def _before_split(heads: Value) -> Value | None:
    """Return the (batch, length, width) that (batch, heads, length, size) was made from, if any."""
    swap = heads.producer()
    if not swap or swap.op_type != "Transpose" or [*swap.attributes["perm"].value] != _SWAP_HEADS:
        return None
    if not (split := swap.inputs[0].producer()) or split.op_type != "Reshape":
        return None
    batch, count, length, size = heads.shape
    whole = split.inputs[0]
    return whole if list(whole.shape or ()) == [batch, length, count * size] else None
