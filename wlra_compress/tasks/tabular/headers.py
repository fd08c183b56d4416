"""Whether the first rows of a table hold names, and which."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, pairwise

from wlra_compress.tasks.tabular.cells import is_missing, number, value
from wlra_compress.tasks.tabular.column import has_known_names
from wlra_compress.tasks.tabular.table import Record, TableHints

_SAMPLE = 200


def take_header(
    records: list[Record], hints: TableHints, decimal: str, notes: list[str]
) -> tuple[list[str] | None, list[list[str]]]:
    """Remove the header from a table's first `records`. Return its names, and its rows."""
    rows = [cells for _, cells in records[:_SAMPLE] if any(cells)]
    expected = {name.lower() for name in hints.names if number(name, ".") is None}
    known = not expected.isdisjoint(cell.lower() for cell in rows[0])
    if not ((known or _has_header(rows, decimal)) if hints.header is None else hints.header):
        return None, []
    top = records.pop(0).cells
    if len(records) < 2 or records[0].cells == top:
        return top, [top]
    line, second = records[0]
    over_numbers = _is_over_numbers(second, records[1].cells, decimal)
    names_them = has_known_names(second) or not expected.isdisjoint(map(str.lower, second))
    if _has_groups(top, second) and (over_numbers or names_them) and _are_short(second, 6):
        records.pop(0)
        notes.append(f"The header has two rows, and ends on line {line}.")
        return _joined(top, second), [top, second]
    if over_numbers and _are_short(second, 2):
        records.pop(0)
        if names_them and not (known or has_known_names(top)) and len({*second}) == len(second):
            notes.append(f"The header has two rows, and the names are on line {line}.")
            return second, [top, second]
        notes.append(f"Line {line} holds units, and is left out.")
        return top, [top, second]
    return top, [top]


def _has_header(rows: Sequence[list[str]], decimal: str) -> bool:
    first, *rest = rows
    numbers = [[number(cell, decimal) for cell in cells] for cells in rows[:4]]
    top = numbers[0]
    has_numbers = [any(x is not None and x == x for x in row) for row in numbers[:2]]
    if has_known_names(first):
        return True
    if not has_numbers[0]:
        below = zip(first, zip(*rest, strict=True), strict=False)
        unique = all(len(name.split()) <= 4 and (not name or name not in c) for name, c in below)
        return unique or any(has_numbers)
    columns = zip(top, zip(*numbers[1:], strict=True), strict=False)
    if any(cell is None and None not in column for cell, column in columns):
        return True
    # Years, or the numbers that pandas gives to columns.
    steps = [cell for cell in top[1:] if cell is not None and cell.is_integer()]
    counts_up = len(steps) == len(top) - 1 > 1 and all(b - a == 1 for a, b in pairwise(steps))
    return counts_up and (top[0] is None or not first[0] or (top[0], steps[0]) == (0, 1))


def _is_over_numbers(row: list[str], below: list[str], decimal: str) -> bool:
    """Tell a row with no number, and with a word or a dash above one."""
    if any(value(cell, decimal) is not None and not is_missing(cell) for cell in row):
        return False
    words = (under for cell, under in zip(row, below, strict=True) if _is_word(cell))
    return any(value(under, decimal) is not None and not is_missing(under) for under in words)


def _is_word(cell: str) -> bool:
    return cell == "-" or not is_missing(cell)


def _are_short(row: list[str], words: int) -> bool:
    return all(len(cell.split()) <= words for cell in row)


def _has_groups(top: list[str], second: list[str]) -> bool:
    """Tell names that span columns: each is repeated, or leaves empty cells after it."""
    names = [name for name in top if name]
    gaps = (below and not above for above, below in zip(top[1:], second[1:], strict=True))
    return len(set(names)) < len(names) or any(gaps)


def _joined(top: list[str], second: list[str]) -> list[str]:
    """Name each column by the lower row, with its group's name where that is not enough."""
    groups = accumulate(top, _carried)
    counts = Counter(second)
    return [
        f"{group} {name}".strip() if name and counts[name] > 1 else name or above
        for above, group, name in zip(top, groups, second, strict=True)
    ]


def _carried(group: str, cell: str) -> str:
    return cell or group
