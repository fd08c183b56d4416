"""Opens a module that computes with its weights itself, so that each becomes a layer of its own.

An opened module is the same object, of a subclass of its class. Its weights have moved into child
layers, where they can be watched and swapped like any others, and it reads them from there.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error

LAYERS = "_opened_weights"
"""The child that holds the layers. Reports and saved files leave it out of their names."""

Layout: TypeAlias = Mapping[str, list[tuple[str, str]]]
"""For each parameter that moves, its rows' places: a layer, and "weight" or "bias"."""


class Opened(nn.Module):
    """The base of each kind of opened module. It stands before the stock class among the bases."""

    _stock: ClassVar[type[nn.Module]] = nn.Module
    """The class whose forward this kind takes over."""
    _caches: ClassVar[tuple[str, ...]] = ()
    """The attributes in which the stock class keeps further references to its weights."""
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

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _blank, (self._opened_kind, self._closed_class), self.__getstate__()


class Opening:
    """The layers that a `module` of this `kind` has while it is open. They share its storage."""

    def __init__(self, module: nn.Module, kind: type[Opened], layout: Layout | None = None) -> None:
        self.module, self._kind, self._class = module, kind, type(module)
        self.layout = kind._layout_of(module) if layout is None else layout
        self.pieces: dict[Tensor, list[nn.Parameter]] = {}
        """The parameters that are split among several layers, and their parts."""
        tensors: dict[str, dict[str, nn.Parameter]] = {}
        for name, places in self.layout.items():
            parts = [whole := module.get_parameter(name)]
            if len(places) > 1:
                parts = [
                    nn.Parameter(p, whole.requires_grad) for p in whole.detach().chunk(len(places))
                ]
                self.pieces[whole] = parts
            for (layer, role), part in zip(places, parts, strict=True):
                tensors.setdefault(layer, {})[role] = part
        self.layers = nn.Module()
        self.layers._modules.update({name: kind._new_layer(**own) for name, own in tensors.items()})

    def serves(self, replaced: Collection[nn.Module]) -> bool:
        """Tell whether the module must stay open once these layers are `replaced`."""
        others = () if self._kind._stock is nn.Module else self.module.children()
        return any(layer in replaced for layer in (*self.layers.children(), *others))

    def apply(self, undo: ExitStack) -> None:
        module, own = self.module, vars(self.module)
        if type(module) is not self._class:
            raise Error("The model's layers have been replaced since. Make a new Compressor.")
        undo.callback(own.update, {key: own.pop(key) for key in self._kind._caches if key in own})
        undo.callback(own.update, _parameters=module._parameters)
        own["_parameters"] = {n: p for n, p in module._parameters.items() if n not in self.layout}
        module._modules[LAYERS], own["_opened_layout"] = (
            self.layers.train(module.training),
            self.layout,
        )
        undo.callback(module._modules.pop, LAYERS)
        undo.callback(own.pop, "_opened_layout")
        object.__setattr__(module, "__class__", _opened_class(self._kind, self._class))  # type: ignore[arg-type]
        undo.callback(object.__setattr__, module, "__class__", self._class)


@contextmanager
def opened(openings: Iterable[Opening], trial: bool = True) -> Iterator[None]:
    """Open some modules. A failure, or the end of a `trial`, closes them as they were."""
    with ExitStack() as undo:
        for opening in openings:
            opening.apply(undo)
        yield
        if not trial:
            undo.pop_all()


def close(module: Opened) -> None:
    """Give an opened `module`, whose layers are all dense, its own class and parameters back."""
    weights = {name: module._read_weight(name) for name in module._opened_layout}
    kind = module._opened_kind
    del module._modules[LAYERS], vars(module)["_opened_layout"]
    object.__setattr__(module, "__class__", module._closed_class)
    for name, weight in weights.items():
        is_parameter = isinstance(weight, nn.Parameter)
        module._parameters[name] = weight if is_parameter else nn.Parameter(weight.detach())  # type: ignore[assignment]
    if kind._caches:
        module._init_flat_weights()


def layers_of(module: nn.Module) -> Mapping[str, Any]:
    """Return the layers of an opened module by name, or none for another module."""
    return module._modules[LAYERS]._modules if isinstance(module, Opened) else {}  # type: ignore[union-attr]


def enclosed_layers(model: nn.Module) -> set[nn.Module]:
    """Return the layers that stand for the weights of opened modules."""
    owners = [module for module in model.modules() if isinstance(module, Opened)]
    fused = (owner for owner in owners if owner._opened_kind._stock is not nn.Module)
    return {m for o in owners for m in layers_of(o).values()} | {
        m for o in fused for m in o.children()
    }


@cache
def _opened_class(kind: Any, closed: Any) -> type[Opened]:
    # A subclass's own forward goes first, and finds this kind's as that of its `super()`.
    own = closed is not kind._stock and kind._stock is not nn.Module
    names = {"__module__": closed.__module__, "__qualname__": closed.__qualname__}
    fields = names | {"_closed_class": closed, "_opened_kind": kind}
    return type(closed.__name__, (closed, kind) if own else (kind, closed), fields)


def _blank(kind: Any, closed: Any) -> Opened:
    return object.__new__(_opened_class(kind, closed))
