"""Integer buffers that are no numbers, such as packed codes, and the modules that hold them.

Training code averages and casts whole state dicts. A byte of packed codes holds parts of several
weights, and a rounding error in it changes those by any amount. So such a buffer takes a copy of
other codes, or the result of arithmetic that comes out at what it holds, as the average of equal
codes does. Any other arithmetic is refused before it is written.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from wlra_compress.errors import Error

_ARITHMETIC = {"add", "sub", "mul", "div", "truediv", "floordiv", "true_divide", "floor_divide"}
_ARITHMETIC |= {"radd", "rsub", "rmul", "lerp", "addcmul", "addcdiv"}
_IN_PLACE = {f"{name}_" for name in _ARITHMETIC} | {f"i{name}" for name in _ARITHMETIC}
_COPIES = {"data", "detach", "clone", "contiguous", "to", "type", "cpu", "cuda", "pin_memory"}
_WRITES = {"copy_", "setitem", "set data"}
ONE_STEP, MANY_STEPS = 4e-6, 1e-3
"""The relative rounding error of an average of equal integers, after so many steps in float32."""


class _SavedPlain(Tensor):
    def __reduce_ex__(self, protocol: Any) -> Any:
        """Leave this package out of files, so that `weights_only=True` reads them."""
        return self.as_subclass(Tensor).__reduce_ex__(protocol)


class Computed(_SavedPlain):
    """The result of arithmetic on `Codes`. So are the results of all operations on it."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if Codes in types or _name_of(func) in _WRITES:
            return Codes.__torch_function__(func, types, args, kwargs)
        return super().__torch_function__(func, types, args, kwargs)


class Codes(_SavedPlain):
    """An integer tensor that checks what is written to it. Its copies do so too."""

    plain: Tensor
    """The same memory without the checks, for the layers' own arithmetic."""

    @classmethod
    def of(cls, tensor: Tensor) -> Tensor:
        """Guard an integer tensor. Floats, and the tensors of tracers, stay as they are."""
        if type(tensor) is not Tensor or tensor.is_floating_point():
            return tensor
        codes = Tensor._make_subclass(cls, tensor)
        codes.plain = tensor
        return codes

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return Codes.of(self.plain.__deepcopy__(memo))

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = _name_of(func), kwargs or {}
        if name in _WRITES:
            return _write(func, name, args, kwargs)
        if name in _IN_PLACE and not all(t.is_floating_point() for t in tree_leaves(args[0])):
            raise _refusal("Arithmetic in place would corrupt")
        with torch._C.DisableTorchFunctionSubclass():
            if name in _ARITHMETIC:
                # Sums of bytes would wrap around.
                args = tree_map_only(Codes, Tensor.float, args)
            result = func(*args, **kwargs)
        if name in _ARITHMETIC or name == "stack" or _is_cast(result, args):
            return tree_map_only(Tensor, lambda t: t.as_subclass(Computed), result)
        return Codes.of(result) if name in _COPIES and isinstance(args[0], Codes) else result


def plain(tensor: Tensor) -> Tensor:
    """Return `tensor` without any checks."""
    return getattr(tensor, "plain", tensor)


def checked(held: Tensor, value: Tensor, tolerance: float = ONE_STEP) -> Tensor:
    """Return what to write to the codes `held`, when `value` is to be written."""
    if held.is_floating_point() or not (isinstance(value, Computed) or value.is_floating_point()):
        return value
    held, value = plain(held), value.as_subclass(Tensor).to(held.device, torch.float32)
    if held.shape != value.shape or not value.allclose(held.float(), tolerance, 0):
        raise _refusal("These values are no average of equal codes, and would corrupt")
    return held


class HoldsCodes(nn.Module):
    """A module whose integer buffers are `Codes`, and keep their dtypes under every cast."""

    _floats_keep_dtype: ClassVar[bool] = True
    """Whether its other buffers keep theirs too."""

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if tensor is not None and (held := self._buffers.get(name)) is not None:
            tensor = checked(held, tensor)
        super().register_buffer(name, None if tensor is None else Codes.of(tensor), persistent)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.update({n: Codes.of(t) for n, t in self.named_buffers(recurse=False)})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        buffers = dict(self.named_buffers(recurse=False))
        for name, tensor in buffers.items():
            if self._floats_keep_dtype or not tensor.is_floating_point():
                buffers[name] = _without_cast(fn, tensor)
            else:
                buffers[name] = fn(tensor)
        self._buffers.update(dict.fromkeys(buffers))
        try:
            return super()._apply(fn, recurse)
        finally:
            self._buffers.update(buffers)


def _without_cast(fn: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """Apply a module's conversion to `tensor`. Of a cast, only the move to a device applies."""
    old = plain(tensor)
    probe = fn(old.new_empty(0))
    if not old.numel():
        # It may have as many axes as a convolution's weight, and yet has no memory format.
        new = old if probe.device == old.device else probe.new_empty(old.shape, dtype=old.dtype)
    else:
        new = fn(old) if probe.dtype == old.dtype else old.to(probe.device)
    return tensor if new is old else Codes.of(new)


def _write(func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """Write to a tensor, to some of its entries, or to each tensor of a list."""
    target, args = args[0], list(args)
    if isinstance(target, list | tuple):
        args[1] = [checked(*pair) for pair in zip(target, args[1], strict=True)]
    elif name == "setitem" and isinstance(args[2], Tensor):
        args[2] = checked(target[args[1]], args[2])
    elif name != "setitem" and args[1:] and isinstance(args[1], Tensor):
        args[1] = checked(target, args[1])
    with torch._C.DisableTorchFunctionSubclass():
        result = func(*args, **kwargs)
    if name == "set data" and isinstance(target, Codes):
        target.plain = plain(args[1]).detach()
    return result


def _name_of(func: Any) -> str:
    """Give a function, its operator and its `_foreach` form one name."""
    name = getattr(func, "__name__", "")
    if name in ("__get__", "__set__"):
        attribute = getattr(func.__self__, "__name__", "")
        return attribute if name == "__get__" else f"set {attribute}"
    return name.strip("_") if name.startswith("__") else name.removeprefix("_foreach_")


def _is_cast(result: Any, args: Any) -> bool:
    is_float = isinstance(result, Tensor) and result.is_floating_point()
    return is_float and bool(args) and isinstance(args[0], Codes)


def _refusal(problem: str) -> Error:
    return Error(
        f"{problem} the packed codes of a compressed layer. Average only the floating-point "
        "tensors of a state dict, and copy the others. To average models whose codes differ, "
        "call make_trainable on each, and average their parameters."
    )
