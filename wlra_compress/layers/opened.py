"""Opens a module that computes with its weights itself, so that each becomes a layer of its own.

An opened module is the same object, of a subclass of its class. Its weights have moved into child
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

Layout: TypeAlias = Mapping[str, list[tuple[str, str]]]
"""For each parameter that moves, its rows' places: a layer, and "weight" or "bias"."""


class Opened(nn.Module):
    """The base of each kind of opened module. It comes before the `torch.nn` base class."""

    _torch_class: ClassVar[type[nn.Module]] = nn.Module
    """The class whose forward this kind takes over."""
    _caches: ClassVar[tuple[str, ...]] = ()
    """The attributes in which the `torch.nn` class keeps further references to its weights."""
    _closed_class: ClassVar[type[nn.Module]]
    _opened_kind: ClassVar[type["Opened"]]
    _opened_layout: Layout

    @classmethod
    def _layout_of(cls, module: Any) -> Layout:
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
        parts = [getattr(self._layer(layer), role) for layer, role in self._opened_layout[name]]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_opened_layout", ()):
            return self._read_weight(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_opened_layout", ()):
            raise Error(f"{name!r} is compressed, so it cannot be set. Change the dense model.")
        super().__setattr__(name, value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in () if keep_vars else self._opened_layout:
            destination[prefix + name] = placeholder(self)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name in self._opened_layout:
            drop_placeholder(state_dict, prefix + name)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _blank, (self._opened_kind, self._closed_class), self.__getstate__()


def layers_of(module: nn.Module) -> Mapping[str, Any]:
    """Return the layers of an opened module by name, or none for another module."""
    return module._modules[LAYERS]._modules if isinstance(module, Opened) else {}  # type: ignore[union-attr]


@cache
def opened_class(kind: Any, closed: Any) -> type[Opened]:
    # A subclass's own forward goes first, and finds this kind's as that of its `super()`.
    is_subclass = closed is not kind._torch_class and kind._torch_class is not nn.Module
    names = {"__module__": closed.__module__, "__qualname__": closed.__qualname__}
    fields = names | {"_closed_class": closed, "_opened_kind": kind}
    for forward_for in extensions.OPENED_FORWARDS:
        if forward := forward_for(closed):
            fields["forward"] = forward
    return type(closed.__name__, (closed, kind) if is_subclass else (kind, closed), fields)


def _blank(kind: Any, closed: Any) -> Opened:
    return object.__new__(opened_class(kind, closed))


def enclosed_layers(model: nn.Module) -> set[nn.Module]:
    """Return the layers that stand for the weights of opened modules."""
    owners = [module for module in model.modules() if isinstance(module, Opened)]
    fused = (owner for owner in owners if owner._opened_kind._torch_class is not nn.Module)
    children = {child for owner in fused for child in owner.children()}
    return {layer for owner in owners for layer in layers_of(owner).values()} | children
