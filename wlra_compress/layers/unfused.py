"""Unfuses a module that computes with its weights itself: each becomes a layer of its own.

An unfused module is the same object, of a subclass of its class. Its weights have moved into child
layers, where they can be watched and swapped like any others, and it reads them from there.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor, nn

from wlra_compress import extensions
from wlra_compress.errors import Error
from wlra_compress.layers.placeholders import drop_placeholder, placeholder

LAYERS = "_opened_weights"
"""The child that holds the layers. Reports and saved files leave it out of their names."""

WeightPlaces: TypeAlias = Mapping[str, list[tuple[str, str]]]
"""Maps each parameter that moves to the layers that get its rows, as a "weight" or a "bias"."""


class Unfused(nn.Module):
    """The base of each kind of unfused module. It comes before the `torch.nn` base class."""

    _torch_class: ClassVar[type[nn.Module]] = nn.Module
    """The class whose forward this kind takes over."""
    _caches: ClassVar[tuple[str, ...]] = ()
    """The attributes in which the `torch.nn` class keeps further references to its weights."""
    _original_class: ClassVar[type[nn.Module]]
    _unfused_kind: ClassVar[type["Unfused"]]
    _unfused_layout: WeightPlaces

    @classmethod
    def _layout_of(cls, module: Any) -> WeightPlaces:
        """Give each weight a layer of its own name, with the bias that is named like it."""
        names = (name for name, value in module._parameters.items() if value is not None)
        roles = {n: role for n in names for role in ("weight", "bias") if n.startswith(f"{role}_")}
        return {name: [(name.replace(role, "weight", 1), role)] for name, role in roles.items()}

    @classmethod
    def _new_layer(cls, weight: nn.Parameter, bias: nn.Parameter | None = None) -> nn.Module:
        layer = nn.Linear(weight.shape[1], len(weight), device="meta")
        layer.weight, layer.bias = weight, bias  # type: ignore[assignment]
        return layer

    def _layer(self, name: str) -> Any:
        return layers_of(self)[name]

    def _read_weight(self, name: str) -> Tensor:
        parts = [getattr(self._layer(layer), role) for layer, role in self._unfused_layout[name]]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_unfused_layout", ()):
            return self._read_weight(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_unfused_layout", ()):
            raise Error(f"{name!r} is compressed, so it cannot be set. Change the dense model.")
        super().__setattr__(name, value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in () if keep_vars else self._unfused_layout:
            destination[prefix + name] = placeholder(self)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name in self._unfused_layout:
            drop_placeholder(state_dict, prefix + name)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _blank, (self._unfused_kind, self._original_class), self.__getstate__()


def layers_of(module: nn.Module) -> Mapping[str, Any]:
    """Return the layers of an unfused module by name, or none for another module."""
    return module._modules[LAYERS]._modules if isinstance(module, Unfused) else {}  # type: ignore[union-attr]


@cache
def unfused_class(kind: Any, original: Any) -> type[Unfused]:
    # A subclass's own forward goes first, and finds this kind's as that of its `super()`.
    is_subclass = original is not kind._torch_class and kind._torch_class is not nn.Module
    names = {"__module__": original.__module__, "__qualname__": original.__qualname__}
    fields = names | {"_original_class": original, "_unfused_kind": kind}
    for forward_for in extensions.UNFUSED_FORWARDS:
        if forward := forward_for(original):
            fields["forward"] = forward
    return type(original.__name__, (original, kind) if is_subclass else (kind, original), fields)


def _blank(kind: Any, original: Any) -> Unfused:
    return object.__new__(unfused_class(kind, original))


def enclosed_layers(model: nn.Module) -> set[nn.Module]:
    """Return the layers that stand for the weights of unfused modules."""
    owners = [module for module in model.modules() if isinstance(module, Unfused)]
    fused = (owner for owner in owners if owner._unfused_kind._torch_class is not nn.Module)
    children = {child for owner in fused for child in owner.children()}
    return {layer for owner in owners for layer in layers_of(owner).values()} | children
