"""The ways in which a model can refer to its parts besides registering them."""

import dis
import weakref
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

from torch import nn

from wlra_compress.layers.hooks import BOOKKEEPING, user_hooks

_MUTABLE = (list, dict, set)


def plain_attributes(model: nn.Module) -> Iterator[tuple[nn.Module, str, Any]]:
    """Yield the owner, name and value of each attribute that torch does not manage."""
    for module in list(model.modules()):
        # A compiled module rebuilds its own forward when it is copied.
        if "_orig_mod" not in module._modules:
            state = vars(module)
            yield from ((module, name, state[name]) for name in sorted(state.keys() - BOOKKEEPING))


def captured_modules(model: nn.Module) -> dict[nn.Module, str]:
    """Find the modules that a function attribute closes over, with that attribute's name."""
    modules = set(model.modules())
    functions = ((n, v) for _, n, v in plain_attributes(model) if isinstance(v, FunctionType))
    held = ((value, name) for name, function in functions for value in closed_over(function))
    return {
        found: name for found, name in held if isinstance(found, nn.Module) and found in modules
    }


def held_by_hooks(model: nn.Module) -> set[nn.Module]:
    """Find the modules that a hook on another module closes over."""
    held = ((m, v) for m in model.modules() for hook in user_hooks(m) for v in closed_over(hook))
    return {found for owner, found in held if isinstance(found, nn.Module) and found is not owner}


def closed_over(value: Any, containers: bool = False) -> list[Any]:
    """List `value` and all that it holds as a function, and maybe inside of lists and mappings."""
    found, waiting = dict[int, Any](), [value]
    while waiting:
        if id(value := waiting.pop()) not in found:
            found[id(value)] = value
            waiting += _parts(value) if containers or not isinstance(value, _MUTABLE) else []
    return list(found.values())


def global_variables(function: FunctionType) -> dict[str, Any]:
    """Return the global variables that `function` reads."""
    scope = function.__globals__
    return {name: scope[name] for name in _globals(function.__code__) if name in scope}


def rebound(value: Any, copies: Mapping[int, Any], above: tuple[int, ...] = ()) -> Any:
    """Return a function like `value` that uses the `copies` of what it closes over, by their ids.

    What has no copy stays shared, and a function that holds none is returned as it is.
    """
    if id(value) in copies:
        return copies[id(value)]
    if id(value) in above or isinstance(value, _MUTABLE):
        return value
    old = _parts(value)
    new = [rebound(part, copies, (*above, id(value))) for part in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return value
    if isinstance(value, FunctionType):
        defaults, values, *cells = new
        twin = FunctionType(value.__code__, value.__globals__, value.__name__, defaults, (*cells,))
        twin.__kwdefaults__ = dict(zip(value.__kwdefaults__ or (), values, strict=True))
        vars(twin).update(vars(value))
        return twin
    if isinstance(value, partial):
        return partial(new[0], *new[1], **dict(zip(value.keywords, new[2], strict=True)))
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(new)
    return type(value)(*new)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        keywords = (*(value.__kwdefaults__ or {}).values(),)
        return [value.__defaults__, keywords, *(value.__closure__ or ())]
    if isinstance(value, partial):
        return [value.func, value.args, (*value.keywords.values(),)]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CellType):
        with suppress(ValueError):
            return [value.cell_contents]
    if isinstance(value, weakref.ref):
        return [value()]
    if isinstance(value, dict):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple | set) else []


def _globals(code: CodeType) -> Iterator[str]:
    yield from (i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        yield from _globals(constant) if isinstance(constant, CodeType) else ()
