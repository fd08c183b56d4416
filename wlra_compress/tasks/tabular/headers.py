"""Whether the first rows of a table hold a title and names, and which."""

from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, pairwise
from pathlib import Path
from typing import TypeAlias

from wlra_compress.errors import Error
from wlra_compress.tasks.tabular.cells import is_missing, is_number
from wlra_compress.tasks.tabular.column import TEXTS, bare_name, has_known_names, words_of
from wlra_compress.tasks.tabular.table import TableHints

Rows: TypeAlias = list[list[str]]

_MOST_TITLES = 50
_YEARS = range(1800, 2200)


def split_header(
    path: Path, rows: Rows, width: int, hints: TableHints
) -> tuple[list[str] | None, int, int]:
    """Return the names, if any, how many of the first `rows` are titles, and where data starts."""
    titles = _count_titles(rows, width, hints)
    top, *below = (row[:width] for row in rows[titles:])
    top[0] = top[0].removeprefix("# ")
    if top[0] == "#" and len(rows[titles]) > width:
        top = rows[titles][1 : width + 1]
    elif len(top) == width - 1:
        # R writes no name above its column of row names.
        top.insert(0, "")
    below = [row for row in below if len(row) == width]
    has_header = hints.choices.header
    if has_header is False or len(top) != width:
        return None, titles, titles
    if below and _has_groups(top, below[0]) and _names_columns(below[0], below[1:], hints):
        return _joined(top, below[0]), titles, titles + 2
    if (
        width > 1
        and below
        and _is_named(below[0], hints)
        and not _is_named(top, hints)
        and _is_unlike(below)
    ):
        return below[0], titles + 1, titles + 2
    if has_header or _names_columns(top, below, hints) or _may_be_header(path, top, below, hints):
        return top, titles, titles + 1
    return None, titles, titles


def _count_titles(rows: Rows, width: int, hints: TableHints) -> int:
    """Count the comments and short lines at the top. Only above names may they be padded."""
    for place, row in enumerate(rows[:_MOST_TITLES]):
        is_comment = row[0].startswith("# ") and len(row) != width
        is_short = len(row) < width - 1 or len(row) == 1 < width or any(row[width:])
        if (is_comment or is_short) and row[0] != "#":
            continue
        rest = [each[:width] for each in rows[place + 1 :] if len(each) >= width]
        if not (_is_padded(row, width) or row[0].startswith("# ") or len(row) < width):
            break
        # It is a title if a line further down has names, with only other titles between.
        full = next((n for n, each in enumerate(rest) if not _is_padded(each, width)), None)
        if full is None or not _names_columns(rest[full], rest[full + 1 :], hints):
            break
    else:
        return 0
    # A short line with numbers, above no header, is a row that lacks cells.
    is_data = not _names_columns(rows[place], rows[place + 1 :], hints)
    return 0 if is_data and any(is_number(row[-1]) for row in rows[:place]) else place


def _is_padded(row: list[str], width: int) -> bool:
    """Tell a title, or a key and its value, with empty cells after it."""
    return width > 1 and bool(row[0]) and not any(row[2 if width > 2 else 1 :])


def _is_named(row: list[str], hints: TableHints) -> bool:
    expected = {bare_name(name) for name in hints.names if not is_number(name)}
    return has_known_names(row) or not expected.isdisjoint(bare_name(cell[:200]) for cell in row)


def _is_unlike(rows: Rows) -> bool:
    """Tell whether the first row is words, of which none recurs in a column that has repeats."""
    columns = [column for column in zip(*rows, strict=True) if len({*column}) < len(column)]
    is_new = all(first not in rest for first, *rest in columns)
    return bool(columns) and is_new and all(map(_is_word, rows[0]))


def _names_columns(row: list[str], below: Rows, hints: TableHints) -> bool:
    """Tell a row that has a name that is expected, or a word above a column of numbers."""
    if _is_named(row, hints):
        return True
    # Units may stand below names, but not below a row that has numbers itself.
    units = 0 if any(map(is_number, row)) else 1
    columns = zip(row, zip(*below, strict=False), strict=False)
    under_words = (column[units:] or column for cell, column in columns if _is_word(cell))
    return any(any(map(is_number, c)) and not any(map(_is_word, c)) for c in under_words)


def _may_be_header(path: Path, top: list[str], below: Rows, hints: TableHints) -> bool:
    """Judge a first row whose cells are of the same kind as those below them."""
    if any(map(is_number, top)):
        if not _counts_up(top) or top == [*hints.names]:
            return _counts_up(top)
    elif any(_is_data(place, name, below) for place, name in enumerate(top)):
        return False
    is_usual = any(" " not in name and TEXTS.intersection(words_of(name)) for name in top)
    if hints.predicts and not is_usual and (len(top) == len(hints.names) or not hints.names):
        raise Error(
            f"The first line of {path}, with {top[0]!r:.40}, may be names or data. Pass "
            "`header=True` if it is names, or else `header=False`."
        )
    return True


def _counts_up(top: list[str]) -> bool:
    """Tell a row of years, or of the numbers that pandas gives to columns."""
    steps = [int(cell) for cell in top[1:] if cell.isdecimal() and len(cell) < 9]
    if not len(steps) == len(top) - 1 > 1 or any(b - a != 1 for a, b in pairwise(steps)):
        return False
    is_long = steps[0] in _YEARS or len(steps) > 4
    return top[:2] in (["0", "1"], ["", "0"]) or (is_long and not is_number(top[0]))


def _is_data(place: int, cell: str, below: Rows) -> bool:
    """Tell a cell that is no name: a missing value, a sentence, or one that recurs below."""
    column = [row[place] for row in below]
    if not cell:
        return place > 0 and any(map(is_number, column))
    return is_missing(cell) or cell.count(" ") > 3 or cell in column


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def _has_groups(top: list[str], second: list[str]) -> bool:
    """Tell names that span columns: each is repeated, or leaves empty cells after it."""
    names = [name for name in top if name]
    gaps = (below and not above for above, below in zip(top[1:], second[1:], strict=True))
    return (len(set(names)) < len(names) or any(gaps)) and not any(map(is_number, second))


def _joined(top: list[str], second: list[str]) -> list[str]:
    """Name each column by the lower row, with its group's name where that is not enough."""
    groups: Iterable[str] = accumulate(top, lambda group, cell: cell or group)
    counts = Counter(second)
    return [
        f"{group} {name}".strip() if name and counts[name] > 1 else name or above
        for above, group, name in zip(top, groups, second, strict=True)
    ]
