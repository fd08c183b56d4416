"""Numbers and categories as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

CellReader: TypeAlias = Callable[[str, str], float | None]

_BLANK = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "?"}
_MISSING = _BLANK | {"none", "-", "--", "."}
_AS_NAN = {spell(cell): "nan" for cell in _MISSING for spell in (str, str.upper, str.title)}
_NUMBER = re.compile(r"[-+]?(\d++(\.\d*+)?|\.\d++)(e[-+]?\d++)?", re.IGNORECASE)
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_blank(cell: str) -> bool:
    """Tell a missing cell among words, where "none" and "-" may be categories."""
    return cell.lower() in _BLANK


def is_number(cell: str) -> bool:
    """Tell a number with either decimal mark."""
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def key(cell: str, decimal: str = ".") -> str | float:
    """Return what the spellings of one category or class share, and no other has.

    Letter case tells short codes apart, as with Aa and AA, and so do zeros, as with 01 and 1.
    """
    text = _tidied(cell)
    found = value(text, decimal)
    is_whole = found is not None and found.is_integer() and abs(found) < 2**53
    if found is not None and is_whole and not re.match(r"0\d|\d+[eE]\d", text):
        return found
    return text.casefold() if len(text) > 2 else text


def loose_key(cell: str, decimal: str = ".") -> str | float:
    """Return what a cell shares with a model's name for it, as "Not sure" does with not_sure."""
    text = _tidied(cell).casefold()
    found = value(text, decimal)
    if found is None or found != found:
        return re.sub(r"(?<=[^\W_])[\s_-]+(?=[^\W_])", " ", text)
    return found


def _tidied(cell: str) -> str:
    """Make letters and spaces plain, and drop a full stop after a word."""
    return re.sub(r"(?<=\w)\.$", "", " ".join(unicodedata.normalize("NFKC", cell).split()))


def value(cell: str, decimal: str) -> float | None:
    """Read a cell as `number` does, and also a truth value or a percentage."""
    if (found := number(cell, decimal)) is not None:
        return found
    if cell.endswith("%") and (share := number(cell[:-1].strip(), decimal)) is not None:
        return share / 100
    return _TRUTHS.get(_tidied(cell[:20]).casefold())


def number(cell: str, decimal: str) -> float | None:
    """Return the cell's value, NaN if it is missing, or None if it is text."""
    if decimal == "." and _NUMBER.fullmatch(cell):
        return float(cell)
    if is_missing(cell):
        return math.nan
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    group = "[ .']" if decimal == "," else "[ ,']"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})++([{decimal}]\d*+)?", text):
        text = re.sub(group, "", text)
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def parsed(cells: Sequence[str], decimal: str, read: CellReader = value) -> NDArray[np.float64]:
    """Read many cells at once. Missing ones give NaN, and text gives an infinity."""
    joined = "\n".join(cells)
    # `float` reads what is plainly a number as `read` does, and many times faster.
    if (
        "_" not in joined
        and joined.count("\n") < len(cells)
        and (decimal == "." or "." not in joined)
    ):
        plain = cells if decimal == "." else joined.replace(",", ".").split("\n")
        with suppress(ValueError):
            return np.fromiter(map(float, map(_AS_NAN.get, plain, plain)), float, len(cells))  # type: ignore[arg-type]
    found = {cell: math.inf if (x := read(cell, decimal)) is None else x for cell in set(cells)}
    return np.fromiter(map(found.__getitem__, cells), float, len(cells))
