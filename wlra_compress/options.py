"""Options that are declared once, in frozen dataclasses, and passed as plain keywords."""

import inspect
from collections.abc import Callable
from dataclasses import field, fields, is_dataclass
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")


def option(default: Any, doc: str) -> Any:
    """Declare a field, and the line that `help()` shows for it."""
    return field(default=default, metadata={"doc": doc})


def flattened(function: Callable[..., T]) -> Callable[..., T]:
    """Let callers pass the fields of each dataclass parameter of `function` as keywords.

    The signature and the docstring list those fields in the place of the parameter.
    """
    own = inspect.signature(function)
    groups = {
        name: p.annotation for name, p in own.parameters.items() if is_dataclass(p.annotation)
    }
    declared = [each for group in groups.values() for each in fields(group)]  # type: ignore[arg-type]
    keyword = inspect.Parameter.KEYWORD_ONLY
    signature = own.replace(
        parameters=[p for name, p in own.parameters.items() if name not in groups]
        + [
            inspect.Parameter(f.name, keyword, default=f.default, annotation=f.type)
            for f in declared
        ]
    )

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        signature.bind(*args, **kwargs)
        for name, group in groups.items():
            given = {f.name: kwargs.pop(f.name) for f in fields(group) if f.name in kwargs}  # type: ignore[arg-type]
            kwargs[name] = group(**given)  # type: ignore[operator]
        return function(*args, **kwargs)

    if lines := [f"\n    {f.name}: {f.metadata['doc']}" for f in declared if f.metadata]:
        call.__doc__ = f"{inspect.getdoc(function)}\n\nOptions:{''.join(lines)}"
    call.__signature__ = signature  # type: ignore[attr-defined]
    return call
