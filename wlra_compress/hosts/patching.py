"""Wraps functions of other libraries, so that a model without our layers never notices.

A wrapper hands on its arguments as they came, and reads them by name only for a compressed model.
A function that a release lacks is left out. Loading then fails on the placeholders of our files.

This file imports only `errors`, since torch may load FSDP while our other modules load.
"""

import inspect
import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from pkgutil import resolve_name
from typing import Any, TypeAlias

from wlra_compress.errors import Error, quoted

Handler: TypeAlias = Callable[..., Any]
"""Takes the original function, and then the arguments of a call."""


def wrap(path: str, handler: Handler) -> bool:
    """Send the calls of "module:Class.function" to `handler`, and tell whether it exists."""
    module, _, qualified = path.partition(":")
    holder, _, name = qualified.rpartition(".")
    try:
        owner = resolve_name(f"{module}:{holder}")
        # Wrapping a method in a class that inherits it would hide the overrides of other bases.
        owner = next(each for each in getattr(owner, "__mro__", [owner]) if name in vars(each))
    except (ImportError, AttributeError, StopIteration):
        logging.getLogger(__name__).info("There is no %s to wrap.", path)
        return False
    found = vars(owner)[name]
    is_bound = isinstance(found, classmethod | staticmethod)
    if not inspect.isfunction(original := found.__func__ if is_bound else found):
        return False

    @wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return handler(original, *args, **kwargs)

    setattr(owner, name, type(found)(wrapper) if is_bound else wrapper)
    return True


def wrap_if(concerns: Callable[[object], bool], path: str, handler: Handler) -> bool:
    """Like `wrap`, for only the calls with an argument that `concerns` us."""

    def choose(original: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not any(map(concerns, (*args, *kwargs.values()))):
            return original(*args, **kwargs)
        with relying_on(path.partition(".")[0].partition(":")[0]):
            return handler(original, *args, **kwargs)

    return wrap(path, choose)


def bind(
    function: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any], needed: Collection[str]
) -> inspect.BoundArguments:
    """Name the arguments of a call. Without the `needed` names, setting them would do nothing."""
    signature = inspect.signature(function)
    if lacking := [name for name in needed if name not in signature.parameters]:
        raise TypeError(f"{function.__name__} has no argument {lacking[0]!r}")
    return signature.bind(*args, **kwargs)


def unsupported(library: str, reason: str) -> Error:
    return Error(
        f"This release of {library} cannot do that with a compressed model ({reason}). Upgrade "
        f"wlra_compress, or install the release of {library} that its constraints.txt names. "
        "wlra.save works with any release.",
        cause="failure",
    )


@contextmanager
def relying_on(library: str) -> Iterator[None]:
    """Turn the exceptions that a renamed function, argument or attribute causes into an `Error`."""
    try:
        yield
    except (ImportError, AttributeError, KeyError, TypeError) as error:
        raise unsupported(library, quoted(error)) from error
