"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "?", "-", "--", "."}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def value(cell: str, decimal: str) -> float | None:
    """Read a cell as `number` does, and also a truth value or a percentage."""
    if cell.endswith("%") and (share := number(cell[:-1].strip(), decimal)) is not None:
        return share / 100
    return _TRUTHS.get(cell.lower(), number(cell, decimal))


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
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?", text):
        text = re.sub(group, "", text)
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None
