"""Brings attention and norms into the shapes that onnxruntime runs fastest on a CPU."""

from onnxscript import ir
from onnxscript import opset23 as op
from onnxscript.function_libs.torch_lib.ops.nn import aten_scaled_dot_product_attention

from wlra_compress.deploy.onnx.graph import BOOL, FLOAT, Value, nodes_of, source_of

_SWAP_HEADS = [0, 2, 1, 3]


def attention(
    query: Value,
    key: Value,
    value: Value,
    attn_mask: Value | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Value:
    """Translate torch's `scaled_dot_product_attention`, to `Attention` where that can compute it.

    It gets its inputs from before they were split into heads, which spares 4 copies.
    """
    heads, mask = (query, key, value), attn_mask
    fixed = all(len(x.shape) == 4 and type(x.shape[1]) is type(x.shape[3]) is int for x in heads)
    if not fixed or len({x.shape[:2] for x in heads}) > 1 or dropout_p or scale == 0:
        others = mask, dropout_p, is_causal, scale, enable_gqa
        return aten_scaled_dot_product_attention(*heads, *others)
    is_boolean, settings = mask is not None and mask.dtype == BOOL, {"scale": scale}
    # The operator broadcasts a mask over examples and heads alone.
    if mask is not None and (len(mask.shape) < 4 or 1 in mask.shape[2:]):
        lengths = (op.Shape(x, start=2, end=3) for x in (query, key))
        mask = op.Expand(mask, op.Concat(op.Constant(value_ints=[1, 1]), *lengths, axis=0))
    joined, count = [_before_split(x) for x in heads], query.shape[1]
    if all(x is not None for x in joined):
        settings |= {"q_num_heads": count, "kv_num_heads": count}
        output = op.Attention(*joined, mask, is_causal=is_causal, **settings)[0]
        output.shape = ir.Shape([query.shape[0], query.shape[2], count * value.shape[3]])
        # `drop_reshapes` cancels this against the way in which the model joins the heads.
        return op.Transpose(op.Reshape(output, [0, 0, count, value.shape[3]]), perm=_SWAP_HEADS)
    output = op.Attention(*heads, mask, is_causal=is_causal, **settings)[0]
    # For a query that sees no key, such as left padding, torch gives zeros and onnxruntime 1.27
    # does not. Those rows go into a cache, which is compared whole.
    return op.Mul(output, op.ReduceMax(op.Cast(mask, to=FLOAT), [-1])) if is_boolean else output


def drop_reshapes(model: ir.Model) -> None:
    """Skip each chain of Reshapes that ends in the shape with which it began."""
    for node in (node for node in nodes_of(model) if node.op_type == "Reshape"):
        (output,), start = node.outputs, node.outputs[0]
        while (earlier := source_of(start, "Reshape")) and not output.is_graph_output():
            start = earlier.inputs[0]
            if start.shape is not None and start.shape == output.shape and None not in start.shape:
                output.replace_all_uses_with(start)


def keep_additions_apart(model: ir.Model) -> None:
    """Write the Add before a layer norm or a GELU as a Sum, which onnxruntime leaves alone.

    It would fuse them into SkipLayerNormalization and BiasGelu, which take 1.5 to 4 times as long.
    The bias of a float product stays an Add, which is fused into that.
    """
    for node in nodes_of(model):
        add = node.op_type in ("LayerNormalization", "Gelu") and source_of(node.inputs[0], "Add")
        if add and not any(source_of(x, "MatMul") for x in add.inputs):
            add.op_type = "Sum"


def _before_split(heads: Value) -> Value | None:
    """Return the (batch, length, width) that (batch, heads, length, size) was made from, if any."""
    swap = source_of(heads, "Transpose")
    if not swap or [*swap.attributes["perm"].value] != _SWAP_HEADS:
        return None
    if not (split := source_of(swap.inputs[0], "Reshape")):
        return None
    batch, count, length, size = heads.shape
    whole = split.inputs[0]
    return whole if list(whole.shape or ()) == [batch, length, count * size] else None
