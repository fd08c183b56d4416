"""Finds the table in a grid of cells, such as a CSV file or a worksheet.

Below the header every line is a row, unless it is empty or the header again.
"""

import gc
import re
from array import array
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

import numpy as np

from wlra_compress.errors import Error
from wlra_compress.tasks.tabular.column import Cells, Column, packed
from wlra_compress.tasks.tabular.headers import split_header
from wlra_compress.tasks.tabular.table import Table, TableHints, check_size
from wlra_compress.tasks.text_files import plain

Record: TypeAlias = tuple[int, list[str]]
"""A line's number, and its cells."""

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|totale)\b.{0,20}", re.IGNORECASE)
_CHUNK_CELLS, _LEAST_ROWS, _HEAD_ROWS = 2**17, 12, 200


@contextmanager
def _without_collection() -> Iterator[None]:
    """Rows form no cycles, and searching for some among torch's objects would double the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collection()
def table_in(
    path: Path,
    records: Iterable[Record],
    hints: TableHints,
    notes: list[str],
    delimiter: str = ",",
    typed: Collection[int] = (),
) -> Table:
    """Read a table from `records`. Once they end, `typed` has the columns that store numbers."""
    records = _wanted(path, records, hints)
    if not (head := list(islice(records, _LEAST_ROWS))):
        raise Error(f"{path} is empty. Pass a table with rows in it.")
    head += islice(records, min(_HEAD_ROWS, _CHUNK_CELLS // 8 // len(head[-1][1])))
    rows = [list(map(plain, cells)) for _, cells in head]
    width = _usual_width(rows)
    names, titles, start = split_header(path, rows, width, hints)
    notes = notes + [f"Line {line} is a title, and is left out." for line, _ in head[:titles]]
    # A row of numbers may equal a header of numbers.
    header = head[start - 1][1] if names and width > 1 and not names[-1].isdigit() else None
    lines, parts, body = array("L"), [list[Cells]() for _ in range(width)], head[start:]

    def fitted() -> Iterator[list[str]]:
        for line, cells in chain(body, records):
            if cells == header:
                notes.append(f"Line {line} repeats the header, and is left out.")
            elif len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip()):
                lines.append(line)
                yield cells
            elif any(map(plain, cells)):
                raise Error(
                    f"Line {line} of {path} has {len(cells)} cells, and most have {width}. "
                    f"Mend that line, or leave it out with `skip_lines={line}`."
                )

    fitting = fitted()
    while chunk := list(islice(fitting, _CHUNK_CELLS // (width + 4) + _LEAST_ROWS)):
        check_size(path, len(lines), width)
        for part, cells in zip(parts, zip(*chunk, strict=False), strict=False):
            part.append(packed(cells))
        chunk.clear()
    if not lines:
        raise Error(f"{path} has a header and no rows. Pass a file with examples in it.")
    numbered = enumerate(names or map(str, range(1, width + 1)))
    columns = [Column(name, parts[place], place in typed) for place, name in numbered]
    table = Table(path, lines, columns, notes, bool(names), delimiter).with_decimal(hints)
    if not (hints.predicts or hints.choices.skip_lines):
        _check_total(table)
    return table


def _wanted(path: Path, records: Iterable[Record], hints: TableHints) -> Iterator[Record]:
    """Leave out the lines that the user names, and empty ones. A matrix keeps its inner rows."""
    skipped, blanks, begun = set(hints.choices.skip_lines or ()), list[Record](), False
    for record in records:
        line, cells = record
        if line in skipped:
            continue
        if plain(cells[0]) or any(map(plain, cells)):
            if len(cells) > _HEAD_ROWS:
                check_size(path, 1, len(cells))
            yield from blanks
            yield record
            blanks, begun = [], True
        elif begun and (hints.keeps_blank_rows or (hints.predicts and cells == [""])):
            # A table of one column writes an empty cell as "".
            blanks.append(record)


def _usual_width(rows: list[list[str]]) -> int:
    """Leave out the last cells if they are always empty, as where lines end in a delimiter."""
    widths = Counter(len(cells) for cells in rows if any(cells))
    width = full = max(widths, key=lambda count: (count > 1, widths[count]))
    while width > 1 and not any(any(c[width - 1 :]) for c in rows if len(c) <= full):
        width -= 1
    return width


def _check_total(table: Table) -> None:
    """Stop at a last row that is called a total, and holds the sum of a column."""
    first = next(filter(None, (column.cell(len(column) - 1) for column in table.every)), "")
    if not _TOTAL.fullmatch(first):
        return
    for values in (column.values() for column in table.every):
        above = values[:-1][np.isfinite(values[:-1])]
        if np.count_nonzero(above) > 1 and np.isclose(above.sum(), values[-1], rtol=1e-3):
            raise Error(
                f"{table.where(-1)} is called {first!r}, and holds a sum. Leave it out with "
                f"`skip_lines={table.lines[-1]}`, or read it as data with `skip_lines=0`."
            )
