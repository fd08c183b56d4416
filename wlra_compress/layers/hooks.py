"""The hooks on a layer: telling the user's from ours, and handing them to a replacement."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from torch import nn

from wlra_compress.layers.computed import computes_weight

CALL_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_FLAGS = (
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
    return {kind: OrderedDict() for kind in (*CALL_HOOKS, *_FLAGS)}


def no_hooks(module: nn.Module) -> dict[int, Any]:
    """Return a memo for `copy.deepcopy`, with which the copy of `module` has no hooks."""
    return {id(vars(module)[kind]): table for kind, table in empty_hooks().items()}


def inheritance(old: nn.Module, new: nn.Module) -> dict[str, Any]:
    """Return the attributes that give `new` the user's hooks on `old`, and what those may read."""
    own = vars(old)
    notes = {n: own[n] for n in own.keys() - BOOKKEEPING - {"forward"} if not hasattr(new, n)}
    hooks = {
        kind: OrderedDict((k, hook) for k, hook in own[kind].items() if not computes_weight(hook))
        for kind in (*CALL_HOOKS, *_FLAGS)
    }
    return notes | hooks | {"_is_full_backward_hook": old._is_full_backward_hook}


def move_hooks(old: nn.Module, new: nn.Module, undo: ExitStack) -> None:
    """Hand over the very tables of hooks, so that the user's handles can still remove them."""
    for name, value in inheritance(old, new).items():
        if name in vars(new):
            undo.callback(vars(new).__setitem__, name, vars(new)[name])
        else:
            undo.callback(vars(new).pop, name)
        if name in (*CALL_HOOKS, *_FLAGS):
            table = vars(old)[name]
            undo.callback(vars(old).__setitem__, name, table)
            undo.callback(_refill, table, dict(table))
            vars(old)[name] = OrderedDict((k, h) for k, h in table.items() if k not in value)
            value = _refill(table, value)
        vars(new)[name] = value


def _refill(table: dict[int, Any], content: dict[int, Any]) -> dict[int, Any]:
    table.clear()
    table.update(content)
    return table


def _hooks(module: nn.Module) -> Iterator[Any]:
    return (hook for kind in CALL_HOOKS for hook in getattr(module, kind).values())
