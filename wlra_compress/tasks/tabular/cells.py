"""Numbers and categories as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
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


def key(cell: str, decimal: str = ".") -> str | float:
    """Return what all spellings of one category or label have in common."""
    text = _folded(cell)
    found = value(text, decimal)
    return " ".join(re.split(r"[\s_-]+", text)) if found is None or found != found else found


def _folded(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().removesuffix(".").casefold()


def value(cell: str, decimal: str) -> float | None:
    """Read a cell as `number` does, and also a truth value or a percentage."""
    if (found := number(cell, decimal)) is not None:
        return found
    if cell.endswith("%") and (share := number(cell[:-1].strip(), decimal)) is not None:
        return share / 100
    return _TRUTHS.get(_folded(cell))


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """Go by the cells that are numbers under one mark alone, and else by the delimiter."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if not any("," in cell and number(cell, ",") is not None for cell in marked):
        return "."
    votes = sum((number(c, ".") is None) - (number(c, ",") is None) for c in marked)
    return "," if votes > 0 or (votes == 0 and delimiter == ";") else "."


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
    joined = "\0".join(cells)
    # `float` reads what is plainly a number as `read` does, and many times faster.
    if "_" not in joined and (decimal == "." or "." not in joined):
        plain = cells if decimal == "." else joined.replace(",", ".").split("\0")
        with suppress(ValueError):
            return np.fromiter(map(float, map(_AS_NAN.get, plain, plain)), float, len(cells))  # type: ignore[arg-type]
    found = {cell: math.inf if (x := read(cell, decimal)) is None else x for cell in set(cells)}
    return np.fromiter(map(found.__getitem__, cells), float, len(cells))
