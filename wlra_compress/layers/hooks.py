"""The hooks on a layer: telling the user's from ours."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn

from wlra_compress.layers.computed import computes_weight

CALL_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
HOOK_TABLES = (
    *CALL_HOOKS,
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
    "_forward_pre_hooks_with_kwargs",
)
BOOKKEEPING = frozenset(vars(nn.Module())) | {"_compiled_call_impl"}
"""The attributes that torch manages. A copy drops the last, which `module.compile()` sets."""


class OwnHook:
    """A hook of ours. In a copy or a pickle of the model it does nothing."""

    def __init__(self, function: Callable[..., Any] | None = None) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function and self.function(*args)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return OwnHook, ()


def has_hooks(module: nn.Module) -> bool:
    return any(not isinstance(hook, OwnHook) or hook.function for hook in _hooks(module))


def user_hooks(module: nn.Module) -> list[Callable[..., Any]]:
    return [h for h in _hooks(module) if not (isinstance(h, OwnHook) or computes_weight(h))]


def empty_hooks() -> dict[str, Any]:
    """Return the attributes of a module that has no hooks."""
    return {kind: OrderedDict() for kind in HOOK_TABLES}


def no_hooks(module: nn.Module) -> dict[int, Any]:
    """Return a memo for `copy.deepcopy`, with which the copy of `module` has no hooks."""
    return {id(vars(module)[kind]): table for kind, table in empty_hooks().items()}


def _hooks(module: nn.Module) -> Iterator[Any]:
    return (hook for kind in CALL_HOOKS for hook in getattr(module, kind).values())
