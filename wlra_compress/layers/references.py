"""The ways in which a model can refer to its layers besides registering them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from types import FunctionType, MethodType
from typing import Any

from torch import nn

_BOOKKEEPING = frozenset(vars(nn.Module()))


class OwnHook:
    """A hook of ours. In a copy or a pickle of the model it does nothing."""

    def __init__(self, function: Callable[..., Any] | None = None) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function and self.function(*args)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return OwnHook, ()


def has_hooks(module: nn.Module) -> bool:
    kinds = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
    hooks = (hook for kind in kinds for hook in getattr(module, kind).values())
    return any(not isinstance(hook, OwnHook) or hook.function for hook in hooks)


def plain_attributes(model: nn.Module) -> Iterator[tuple[nn.Module, str, Any]]:
    """Yield the owner, name and value of each attribute that torch does not manage."""
    for module in list(model.modules()):
        # A compiled module rebuilds its own forward when it is copied.
        if "_orig_mod" not in module._modules:
            own = vars(module)
            yield from ((module, name, own[name]) for name in sorted(own.keys() - _BOOKKEEPING))


def captured_modules(model: nn.Module) -> dict[nn.Module, str]:
    """Find the modules that a function attribute closes over, with that attribute's name."""
    modules = set(model.modules())
    return {
        found: name
        for _, name, value in plain_attributes(model)
        if isinstance(value, FunctionType)
        for found in _closed_over(value, set())
        if found in modules
    }


def _closed_over(value: Any, seen: set[int]) -> Iterator[nn.Module]:
    if isinstance(value, nn.Module):
        yield value
    elif isinstance(value, MethodType):
        yield from _closed_over(value.__self__, seen)
    elif isinstance(value, FunctionType) and id(value) not in seen:
        seen.add(id(value))
        for cell in value.__closure__ or ():
            with suppress(ValueError):
                yield from _closed_over(cell.cell_contents, seen)
