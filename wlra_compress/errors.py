"""The one exception that the library raises, and the checks that most callers need."""

import difflib
import math
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real


class Error(Exception):
    """A refusal. The message names the cause and the fix."""


class OutputChangeWarning(UserWarning):
    """A compressed model's outputs are far from the original's."""


class SlowKernelWarning(UserWarning):
    """Quantized layers run without the compiled kernel."""


def caller_level() -> int:
    """Return the `stacklevel` at which a warning points to the first line outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("wlra_compress."):
        frame, level = frame.f_back, level + 1
    return level


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to `word`, or "" if none is near."""
    nearest = difflib.get_close_matches(str(word), list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise Error(
            f"{name}={value!r} is unknown.{suggest(value, choices)}"
            f" Choose one of: {', '.join(choices)}."
        )


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or refuse it if it is no whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise Error(f"{name}={value!r} is not valid. Pass a whole number, {least} or more.")
    return int(value)


def check_number(name: str, value: object, *, zero: bool = False) -> float:
    """Return `value` as a float, or refuse it if it is not finite and positive (or `zero`)."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    bound = "0 or more" if zero else "above 0"
    raise Error(f"{name}={value!r} is not valid. Pass a finite number, {bound}.")


@contextmanager
def wrap_errors(what: str, fix: str, kind: type[Error] = Error) -> Iterator[None]:
    """Turn a failure in code that is not ours into an `Error`, with the original chained."""
    try:
        yield
    except Error:
        raise
    except Exception as cause:
        raise kind(f"{what} ({quoted(cause)}). {fix}") from cause


def quoted(cause: BaseException) -> str:
    return f"{type(cause).__name__}: {str(cause).strip().rstrip('.')}"


def is_out_of_memory(cause: BaseException) -> bool:
    words = ("out of memory", "can't allocate memory")
    return isinstance(cause, MemoryError) or any(own in str(cause) for own in words)
