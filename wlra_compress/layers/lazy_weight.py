"""A stand-in for a dense weight, which costs nothing until its values are used."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from wlra_compress.errors import Error

_PROPERTIES = ("dtype", "device", "shape", "ndim", "requires_grad", "is_cuda", "layout")
_METHODS = ("size", "dim", "numel", "element_size", "is_floating_point", "__len__")
_NEED_NO_VALUES = {getattr(Tensor, name).__get__ for name in _PROPERTIES} | {
    getattr(Tensor, name) for name in _METHODS
}


class LazyWeight(Tensor):
    """Knows its shape, dtype and device. Any other use builds the real tensor."""

    _build: Callable[[], Tensor]

    @classmethod
    def of(cls, build: Callable[[], Tensor], shape: tuple[int, ...], like: Tensor) -> "LazyWeight":
        hollow = like.new_empty((), requires_grad=like.requires_grad).expand(shape)
        weight = hollow.as_subclass(cls)
        weight._build = build
        return weight

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _NEED_NO_VALUES:
            return super().__torch_function__(func, types, args, kwargs)
        name = getattr(func, "__name__", "")
        in_place = name.endswith("_") and not name.endswith("__")
        written = args[0] if args else (kwargs or {}).get("tensor")
        if (in_place or name in ("__set__", "__setitem__")) and isinstance(written, cls):
            raise Error("A factorized layer's weight is read-only. Change .left and .right.")
        args, kwargs = tree_map_only(cls, lambda weight: weight._build(), (args, kwargs or {}))
        return func(*args, **kwargs)
