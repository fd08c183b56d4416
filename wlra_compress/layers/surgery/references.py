"""Finds references to a model's modules in its plain attributes, closures and hooks."""

import dis
import weakref
from collections.abc import Container, Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

from torch import nn

from wlra_compress.layers.hooks import BOOKKEEPING, user_hooks

_MUTABLE = (list, dict, set)
_SHARED = (FunctionType, weakref.ref)


def plain_attributes(model: nn.Module) -> Iterator[tuple[nn.Module, str, Any]]:
    """Yield the owner, name and value of each attribute in `model` that torch does not manage."""
    for module in list(model.modules()):
        # A compiled module rebuilds its own forward when it is copied.
        if "_orig_mod" not in module._modules:
            state = vars(module)
            yield from ((module, name, state[name]) for name in sorted(state.keys() - BOOKKEEPING))


def captured_modules(model: nn.Module) -> dict[nn.Module, str]:
    """Map each module of `model` that a function attribute closes over to that attribute's name."""
    modules = set(model.modules())
    functions = ((n, v) for _, n, v in plain_attributes(model) if isinstance(v, FunctionType))
    held = ((value, name) for name, function in functions for value in closed_over(function))
    return {
        found: name for found, name in held if isinstance(found, nn.Module) and found in modules
    }


def held_by_hooks(model: nn.Module) -> set[nn.Module]:
    """Find the modules that a hook on another module of `model` closes over."""
    held = ((m, v) for m in model.modules() for hook in user_hooks(m) for v in closed_over(hook))
    return {found for owner, found in held if isinstance(found, nn.Module) and found is not owner}


def closed_over(value: Any, containers: bool = False) -> list[Any]:
    """List `value` and all that it holds in closures, defaults and bound arguments.

    With `containers`, the contents of lists, dicts and sets are listed too.
    """
    found, waiting = dict[int, Any](), [value]
    while waiting:
        if id(value := waiting.pop()) not in found:
            found[id(value)] = value
            if containers or not isinstance(value, _MUTABLE):
                waiting += _parts(value)
    return list(found.values())


def route_to(originals: Container[int], function: Any) -> str | None:
    """Say how a deep copy of a `function` still reaches one of the `originals`, given by their ids.

    `copy.deepcopy` copies the arguments of a partial and the object of a method. It shares plain
    functions and weak references, and with them everything that they refer to.
    """
    shared = (part for part in closed_over(function) if isinstance(part, _SHARED))
    waiting, seen = [("a closure", part) for part in shared], set[int]()
    while waiting:
        route, value = waiting.pop()
        for found in closed_over(value, containers=True):
            if id(found) in originals and _has_state(found):
                return route
            if isinstance(found, FunctionType) and id(found) not in seen:
                seen.add(id(found))
                used = _global_variables(found).items()
                waiting += [(f"the global variable {name!r}", each) for name, each in used]
    return None


def _has_state(value: Any) -> bool:
    """Rule out values such as a `torch.device`, whose copy is as good as the original."""
    return isinstance(value, _MUTABLE) or hasattr(value, "__dict__")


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


def _global_variables(function: FunctionType) -> dict[str, Any]:
    """Return the globals that `function` reads, except for the functions that it imports."""
    scope = function.__globals__
    used = {name: scope[name] for name in _global_names(function.__code__) if name in scope}
    # A library's functions do not know of the user's model.
    return {name: v for name, v in used.items() if getattr(v, "__globals__", scope) is scope}


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
