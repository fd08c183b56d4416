"""Finds the table in a grid of cells, such as a CSV file or a worksheet, a chunk at a time.

The first chunk shows the width, any titles and the header, and the last any totals and remarks.
"""

import re
from array import array
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain
from pathlib import Path

from wlra_compress.errors import Error
from wlra_compress.tasks.tabular.cells import decimal_mark, number
from wlra_compress.tasks.tabular.column import Cells
from wlra_compress.tasks.tabular.headers import take_header
from wlra_compress.tasks.tabular.table import Record, Table, TableHints, check_size, columns_of

_TOTAL = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|totale)\W*+(\d++( \w+)?\W*+)?", re.IGNORECASE
)
_CHUNK_CELLS, _LEAST_ROWS, _MOST_ROWS = 2**15, 12, 2000


def table_in(
    path: Path,
    records: Iterable[Record],
    hints: TableHints,
    notes: list[str],
    delimiter: str = ",",
    typed: Collection[int] = (),
) -> Table:
    """Read a table from `records`. Once they end, `typed` has the columns that store numbers."""
    chunks = _chunks(path, _without_blank_rows(records, hints.keeps_blank_rows))
    if not (first := next(chunks, []) + next(chunks, [])):
        raise Error(f"{path} is empty. Pass a table with rows in it.")
    width = _usual_width(first)
    _drop_titles(first, width, notes)
    if not first:
        raise Error(f"{path} holds no table. Pass a header, and a row for each example.")
    first[0].cells[0] = first[0].cells[0].removeprefix("# ")
    if len(first[0].cells) == width - 1:
        # R writes no name above its column of row names.
        first[0].cells.insert(0, "")
    body = (_even(path, chunk, width) for chunk in _without_footer(first, chunks, width, notes))
    first = next(body)
    decimal = decimal_mark((cell for _, cells in first[:20] for cell in cells), delimiter)
    names, header = take_header(first, hints, decimal, notes)
    # Files that were joined have their header again, but a row of numbers may equal one.
    repeats = [row for row in header if 2 * sum(number(c, decimal) is None for c in row) >= width]
    lines, cells = array("L"), [Cells() for _ in range(width)]
    for chunk in chain([first], body):
        chunk = [record for record in chunk if record.cells not in repeats]
        lines.extend([record.line for record in chunk])
        check_size(path, len(lines), width)
        for column, more in zip(cells, zip(*(r.cells for r in chunk), strict=True), strict=False):
            column.extend(more)
    if not lines:
        raise Error(f"{path} has a header and no rows. Pass a file with examples in it.")
    numbered = names or [str(place + 1) for place in range(width)]
    columns = columns_of(numbered, cells, delimiter, typed)
    return Table(path, lines, columns, notes, names is not None, delimiter)


def _without_blank_rows(records: Iterable[Record], keep_inner: bool) -> Iterator[Record]:
    blanks, begun = list[Record](), False
    for record in records:
        if any(record.cells):
            yield from blanks
            yield record
            blanks, begun = [], True
        elif keep_inner and begun:
            blanks.append(record)


def _chunks(path: Path, records: Iterable[Record]) -> Iterator[list[Record]]:
    chunk, cells = list[Record](), 0
    for record in records:
        chunk.append(record)
        cells += len(record.cells)
        if cells > _CHUNK_CELLS or len(chunk) == _MOST_ROWS:
            check_size(path, 1, len(record.cells))
            if len(chunk) >= _LEAST_ROWS:
                yield chunk
                chunk, cells = [], 0
    yield chunk


def _usual_width(records: list[Record]) -> int:
    """Leave out the last cells if they are always empty, as where lines end in a delimiter."""
    widths = Counter(len(cells) for _, cells in records if any(cells))
    width = full = max(widths, key=lambda count: (count > 1, widths[count]))
    while width > 1 and not any(
        any(c[width - 1 : full]) for _, c in records if width <= len(c) <= full
    ):
        width -= 1
    for _, cells in records:
        if len(cells) <= full:
            del cells[width:]
    return width


def _is_remark(cells: list[str], width: int) -> bool:
    filled, fits = [cell for cell in cells if cell], len(cells) == width
    if not filled or cells[0].startswith("# "):
        return not (all(cells) and fits)
    return len(filled) == 1 and number(filled[0], ".") is None and not fits


def _is_title(records: list[Record], width: int) -> bool:
    """A title may be padded to the table's width, or hold a delimiter itself."""
    cells = records[0].cells
    filled = [cell for cell in cells if cell]
    if _is_remark(cells, width) or cells[0].startswith("# ") or len(records) < 3:
        return _is_remark(cells, width)
    below = next((row for _, row in records[1:] if any(row)), cells)
    over_names = len(below) == width and all(number(cell, ".") is None for cell in below if cell)
    short = cells[0] and (len(filled) == 1 < width or len(cells) != width)
    alone = len(filled) == 1 and cells[0] and number(cells[0], ".") is None
    in_a_block = len(cells) != width > 1 == len(below)
    return bool(in_a_block or (alone and width > 2) or (over_names and short))


def _drop_titles(records: list[Record], width: int, notes: list[str]) -> None:
    while records and _is_title(records, width):
        line, cells = records.pop(0)
        if any(cells):
            notes.append(f"Line {line} is a title, and is left out.")


def _without_footer(
    held: list[Record], chunks: Iterable[list[Record]], width: int, notes: list[str]
) -> Iterator[list[Record]]:
    for chunk in filter(None, chunks):
        yield held[: len(held) // 2 + 1]
        held = held[len(held) // 2 + 1 :] + chunk
    while len(held) > 1:
        line, cells = held[-1]
        if width > 1 and _TOTAL.fullmatch(next(filter(None, cells), "")):
            notes.append(f"Line {line} is a total, and is left out.")
        elif _is_remark(cells, width) and len(held) > 2:
            if any(cells):
                notes.append(f"Line {line} is a remark, and is left out.")
        else:
            break
        held.pop()
    yield held


def _even(path: Path, records: list[Record], width: int) -> list[Record]:
    if all(len(cells) == width for _, cells in records):
        return records
    for line, cells in records:
        if any(cells) and (len(cells) < width or any(cells[width:])):
            raise Error(
                f"Line {line} of {path} has {len(cells)} cells, and most have {width}. "
                "Mend or remove that line."
            )
    return [Record(line, cells[:width]) for line, cells in records if len(cells) >= width]
