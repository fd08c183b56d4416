"""Options that are declared once, in frozen dataclasses, and passed as plain keywords."""

import inspect
from collections.abc import Callable
from dataclasses import field, fields, is_dataclass
from functools import partial, wraps
from typing import Any, TypeVar

T = TypeVar("T")


def option(default: Any, doc: str, typed: str | None = None) -> Any:
    """Declare a field, and the line that `help()` shows for it.

    With `typed`, it is also a flag of the commands and a key of the recipes. That says how its
    value is typed, as a key of `cli.options.VALUES` such as "N", or is "" for a switch.
    """
    return field(default=default, metadata={"doc": doc, "typed": typed})


def flattened(function: Callable[..., T]) -> Callable[..., T]:
    """Let callers pass the fields of each dataclass parameter of `function` as keywords.

    The signature and the docstring list those fields in the place of the parameter.
    """
    original = inspect.signature(function)
    parameters = original.parameters.items()
    groups = {name: p.annotation for name, p in parameters if is_dataclass(p.annotation)}
    declared = [each for group in groups.values() for each in fields(group)]  # type: ignore[arg-type]
    keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    kept = [p for name, p in parameters if name not in groups]
    added = [keyword(f.name, default=f.default, annotation=f.type) for f in declared]
    signature = original.replace(parameters=kept + added)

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
