"""The one exception that the library raises, and the checks that most callers need."""

import difflib
import math
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Literal, TypeAlias

Cause: TypeAlias = Literal[
    "invalid",
    "out of reach",
    "no architecture",
    "cannot be cut",
    "failure",
    "out of memory",
    "overwritten tensor",
    "unsafe pickle",
]
Speller: TypeAlias = Callable[[str, str | None], str]
"""Writes an option from its name and its value: None for the bare name, "" for any value."""

_EXTRAS = {"matplotlib": "demo", "scipy": "demo", "sklearn": "demo", "transformers": "hf"}
_EXTRAS |= {"timm": "vision", "torchvision": "vision", "pyarrow": "parquet", "openpyxl": "excel"}
_EXTRAS |= {"av": "speech"}
_EXTRAS |= dict.fromkeys(("onnx", "onnx_ir", "onnxscript", "onnxruntime"), "onnx")
_OPTION = re.compile(r"`([\w' ]+)(?:=([^`]*))?`")
_TORCH_CAUSES: dict[str, Cause] = {
    "out of memory": "out of memory",
    "can't allocate memory": "out of memory",
    "modified by an inplace operation": "overwritten tensor",
    "weights_only": "unsafe pickle",
}
"""torch raises one type for these and many other causes, so its words are all that tells them."""


class Error(Exception):
    """A refusal. The message names the cause and the fix.

    `cause` is the kind of problem, and `option` the first argument that the message names, if any.
    Code that raises one marks each argument in its message as `name`, `name=` or `name=value`.
    """

    def __init__(self, message: str = "", *, cause: Cause = "invalid") -> None:
        self._marked, self.cause, first = str(message), cause, _OPTION.search(str(message))
        self.option = first[1] if first else None
        super().__init__(self.spelled(lambda name, v: name if v is None else f"{name}={v}"))

    def spelled(self, speller: Speller) -> str:
        """Return the message for another way of passing arguments, such as a command's flags."""
        return _OPTION.sub(lambda option: speller(option[1], option[2]), self._marked)


class OutputChangeWarning(UserWarning):
    """A compressed model's outputs are far from the original's."""


class SlowKernelWarning(UserWarning):
    """Quantized layers run without the compiled kernel."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and point to the first line outside this package."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("wlra_compress."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def marked(options: Iterable[str], separator: str) -> str:
    """List options for the message of an `Error`."""
    return separator.join(f"`{name}`" for name in options)


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to `word`, or "" if none is near."""
    nearest = difflib.get_close_matches(str(word), list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise Error(
            f"`{name}={value!r}` is unknown.{suggest(value, choices)}"
            f" Choose one of: {', '.join(choices)}."
        )


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or refuse it if it is no whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise Error(f"`{name}={value!r}` is not valid. Pass a whole number, {least} or more.")
    return int(value)


def check_number(name: str, value: object, *, zero: bool = False) -> float:
    """Return `value` as a float, or refuse it if it is not finite and positive (or `zero`)."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    bound = "0 or more" if zero else "above 0"
    raise Error(f"`{name}={value!r}` is not valid. Pass a finite number, {bound}.")


@contextmanager
def wrap_errors(what: str, fix: str, kind: type[Error] = Error) -> Iterator[None]:
    """Turn a failure in code that is not ours into an `Error`, with the original chained."""
    try:
        yield
    except Error:
        raise
    except Exception as cause:
        raise kind(f"{what} ({quoted(cause)}). {fix}", cause=cause_of(cause)) from cause


def quoted(cause: BaseException) -> str:
    return f"{type(cause).__name__}: {str(cause).strip().rstrip('.')}"


def cause_of(failure: BaseException) -> Cause:
    """Classify an exception, which may come from code that is not ours."""
    if isinstance(failure, Error | MemoryError):
        return getattr(failure, "cause", "out of memory")
    return next((c for words, c in _TORCH_CAUSES.items() if words in str(failure)), "failure")


def require(package: str, purpose: str) -> None:
    """Refuse to go on without `package`, and say how to install it."""
    if find_spec(package) is None:
        raise Error(
            f"{purpose} needs {package}, which is not installed."
            f' In a checkout of wlra_compress, run: pip install ".[{_EXTRAS[package]}]"'
        )
