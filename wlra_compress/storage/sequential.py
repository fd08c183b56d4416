"""Describes and rebuilds a plain `nn.Sequential`, from a fixed list of `torch.nn` modules."""

from collections import OrderedDict
from typing import Any

from torch import nn

from wlra_compress.layers import CompressedLayer
from wlra_compress.layers.hooks import has_hooks

_NORM = ("num_features", "eps", "momentum", "affine", "track_running_stats")
_ARGUMENTS: dict[type[nn.Module], tuple[str, ...]] = {
    nn.Linear: ("in_features", "out_features", "bias"),
    nn.Flatten: ("start_dim", "end_dim"),
    nn.Dropout: ("p",),
    nn.BatchNorm1d: _NORM,
    nn.LayerNorm: ("normalized_shape", "eps", "elementwise_affine", "bias"),
    nn.Softmax: ("dim",),
    nn.LogSoftmax: ("dim",),
    nn.LeakyReLU: ("negative_slope",),
    nn.ELU: ("alpha",),
    nn.GELU: ("approximate",),
    nn.Softplus: ("beta", "threshold"),
    **dict.fromkeys(
        (nn.Identity, nn.ReLU, nn.ReLU6, nn.SELU, nn.SiLU, nn.Mish, nn.Tanh, nn.Sigmoid), ()
    ),
}
_TYPES = {kind.__name__: kind for kind in _ARGUMENTS}


def describe(model: nn.Module) -> dict[str, Any] | None:
    """Describe `model` as it was before compression, or return None if it is not that plain."""
    linear = isinstance(model, CompressedLayer) and model.operation.kind == "linear"
    kind = nn.Linear if linear else type(model)
    if has_hooks(model) or "forward" in vars(model):
        return None
    if kind is nn.Sequential:
        children = {name: describe(m) for name, m in model._modules.items() if m is not None}
        modules = model.named_modules(remove_duplicate=False)
        layers = [id(module) for _, module in modules if hasattr(module, "weight")]
        plain = None not in children.values() and len(layers) == len(set(layers))
        return {"type": "Sequential", "children": list(children.items())} if plain else None
    if kind not in _ARGUMENTS:
        return None
    arguments = {name: getattr(model, name) for name in _ARGUMENTS[kind]}
    if "bias" in arguments:
        arguments["bias"] = arguments["bias"] is not None
    return {"type": kind.__name__, "arguments": arguments}


def build(description: dict[str, Any]) -> nn.Module:
    if description["type"] == "Sequential":
        children = ((name, build(child)) for name, child in description["children"])
        return nn.Sequential(OrderedDict(children))
    kind = _TYPES[description["type"]]
    return kind(**{name: description["arguments"][name] for name in _ARGUMENTS[kind]})
