"""The first sheet of an Excel workbook, through openpyxl."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

from wlra_compress.errors import Error, require, wrap_errors
from wlra_compress.tasks.tabular.grids import Record, table_in
from wlra_compress.tasks.tabular.objects import as_cell
from wlra_compress.tasks.tabular.table import MAX_TABLE_BYTES, Table, TableHints

_SAMPLE_ROWS = 200
_FIX = "Save it as an .xlsx workbook with no password, or as CSV."


def read_workbook(path: Path, hints: TableHints) -> Table:
    """Read the first table in a workbook. A formula gives the value that was saved with it."""
    with wrap_errors(f"Could not read {path}", _FIX), path.open("rb") as file:
        archive = zipfile.ZipFile(file)
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            raise Error(f"{path} is an archive, but no Excel workbook. Unpack it, or save as CSV.")
        if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
            raise Error(f"{path} unpacks to over {MAX_TABLE_BYTES:,} bytes. Pass a part of it.")
        require("openpyxl", "An Excel workbook")
        import openpyxl

        # openpyxl warns of styles and extensions that it does not know.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                return _first_table(path, book, hints)


def _first_table(path: Path, book: Any, hints: TableHints) -> Table:
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    starts = [list(islice(_rows(sheet), _SAMPLE_ROWS)) for sheet in sheets]
    # A cover sheet has a few lines in one column.
    is_table = [len(rows) > 2 and any(len(row) > 1 for _, row in rows) for rows in starts]
    if not any(starts):
        raise Error(f"{path} is empty. Pass a table with rows in it.")
    chosen = max(range(len(sheets)), key=lambda place: (is_table[place], bool(starts[place])))
    notes = (
        [f"Of its sheets, {sheets[chosen].title!r} is read."] if sum(map(bool, starts)) > 1 else []
    )
    filled = [[p for p, cell in enumerate(row) if cell is not None] for _, row in starts[chosen]]
    # A title may stand further left than the table.
    places = [row for row in filled if len(row) > 1] or filled
    left, right = min(chain(*places)), max(chain(*places)) + 1
    typed = set[int]()

    def records() -> Iterator[Record]:
        for line, row in _rows(sheets[chosen]):
            if any(cell is not None for cell in row[:left]) and len(row) > left:
                raise Error(f"Line {line} of {path} begins left of the table. Mend or remove it.")
            typed.update(place for place, cell in enumerate(row[left:]) if isinstance(cell, float))
            cells = list(map(as_cell, row[left:]))
            yield line, cells + [""] * (right - left - len(cells))

    return table_in(path, records(), hints, notes, typed=typed)


def _rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    """Yield the rows that hold anything, up to their last value."""
    # Many writers state a wrong size.
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        row = list(values)
        while row and row[-1] is None:
            row.pop()
        if row:
            yield line, row
