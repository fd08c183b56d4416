"""The families of models whose architecture a folder can hold, so that `load` needs none."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook

from wlra_compress.errors import Error, require, wrap_errors
from wlra_compress.layers import CompressedLayer
from wlra_compress.layers.hooks import has_hooks
from wlra_compress.storage.manifest import Architecture

_MODULES_PER_TENSOR = 20
_SPARE_MODULES = 1000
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
"""The modules that a plain `nn.Sequential` may hold, and the arguments that rebuild each."""
_TYPES = {kind.__name__: kind for kind in _ARGUMENTS}


@dataclass(frozen=True)
class Family:
    """Each function that takes a model returns None for one of another family."""

    describe: Callable[[nn.Module], dict[str, Any] | None]
    """Describes a model for its manifest."""
    build: Callable[[dict[str, Any]], nn.Module]
    """Builds the uncompressed model from that description."""
    config_of: Callable[[nn.Module], dict[str, Any] | None] = lambda _: None
    """Returns a model's config.json."""
    load: Callable[[Path], nn.Module] | None = None
    """Opens a folder that has that file and no manifest."""


def _describe_sequential(model: nn.Module) -> dict[str, Any] | None:
    """Describe `model` as it was before compression, or return None if it is not that plain."""
    linear = isinstance(model, CompressedLayer) and model.operation.kind == "linear"
    kind = nn.Linear if linear else type(model)
    if has_hooks(model) or "forward" in vars(model):
        return None
    if kind is nn.Sequential:
        children = {
            name: _describe_sequential(m) for name, m in model._modules.items() if m is not None
        }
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


def _build_sequential(description: dict[str, Any]) -> nn.Module:
    if description["type"] == "Sequential":
        children = ((name, _build_sequential(child)) for name, child in description["children"])
        return nn.Sequential(OrderedDict(children))
    kind = _TYPES[description["type"]]
    return kind(**{name: description["arguments"][name] for name in _ARGUMENTS[kind]})


FAMILIES = {"sequential": Family(_describe_sequential, _build_sequential)}
"""The host of transformers enters its own when that library is imported."""


def family_named(name: str) -> Family:
    """Return the family `name`, and import its library if need be."""
    if name not in FAMILIES:
        require("transformers", "This Hugging Face model")
        with wrap_errors("transformers cannot be imported", "Install it again."):
            import_module("transformers.modeling_utils")
    return FAMILIES[name]


def describe(model: nn.Module) -> Architecture | None:
    """Describe `model` for its manifest, if it is of a known family."""
    for name, family in FAMILIES.items():
        with suppress(ValueError):
            if (description := family.describe(model)) is not None:
                return Architecture.model_validate({"family": name, "description": description})
    return None


def config_of(model: nn.Module) -> dict[str, Any] | None:
    """Return the config.json of `model`, if its family has such a file."""
    return next(filter(None, (family.config_of(model) for family in FAMILIES.values())), None)


def build(architecture: Architecture, tensors: int, device: str) -> nn.Module:
    """Build `architecture` uncompressed on `device`, if `tensors` saved tensors could fill it."""
    limit = _SPARE_MODULES + _MODULES_PER_TENSOR * tensors
    built, thread = count(), threading.get_ident()

    def guard(*_: Any) -> None:
        if threading.get_ident() == thread and next(built) > limit:
            raise Error(
                f"The manifest describes over {limit:,} modules for {tensors} saved tensors, "
                "so it is damaged. Save the model again."
            )

    fix = "Pass the uncompressed model as the second argument of load."
    failing = wrap_errors("The architecture in the manifest cannot be built", fix)
    family = family_named(architecture.family)
    with register_module_module_registration_hook(guard), failing, torch.device(device):
        return family.build(architecture.description)
