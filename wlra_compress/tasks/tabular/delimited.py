"""Delimited text. CleverCSV finds its delimiter, and the `csv` module splits it."""

import csv
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TextIO

from wlra_compress.errors import Error
from wlra_compress.tasks.tabular.cells import is_number
from wlra_compress.tasks.tabular.grids import Record, table_in
from wlra_compress.tasks.tabular.table import Table, TableHints
from wlra_compress.tasks.text_files import plain

SAMPLE = 2**14
"""How many characters show a file's delimiter."""

_ONE_COLUMN = "\x1f"
_TEXT_COLUMN = re.compile(r"(text|sentence|review|content)s?", re.IGNORECASE)
_LONGEST_CELL = 2**30


def find_delimiter(start: str) -> str:
    """Return the delimiter of a text that begins with `start`."""
    from clevercsv import Detector

    sample = start.rpartition("\n")[0] if len(start) >= SAMPLE and "\n" in start[1:] else start
    found = Detector().detect(sample, delimiters=[*",;\t|"])
    if found and found.delimiter:
        return found.delimiter
    words = sample.split()
    is_aligned = 2 * sum(map(is_number, words)) > len(words) > 1.5 * len(sample.splitlines())
    return " " if is_aligned else _ONE_COLUMN


def read_delimited(path: Path, file: TextIO, start: str, hints: TableHints) -> Table:
    first = plain(start.lstrip().partition("\n")[0]).strip('"')
    if declared := re.fullmatch("sep=(.)", first):
        delimiter = declared[1]
    elif _TEXT_COLUMN.fullmatch(first) or [first] == [*hints.names]:
        # The header has one name, so any commas below it are text that lacks its quotes.
        delimiter = _ONE_COLUMN
    else:
        delimiter = find_delimiter(start)

    def read(**quoting: Any) -> Table:
        file.seek(0)
        records = _records(path, file, delimiter=delimiter, **quoting)
        return table_in(path, records, hints, [], delimiter.replace(_ONE_COLUMN, ","))

    with ExitStack() as stack:
        stack.callback(csv.field_size_limit, csv.field_size_limit(_LONGEST_CELL))
        # The whole file decides on quotes. A sample can suggest escapes where there are none.
        for escape in (None, "\\") if '\\"' in start else (None,):
            with suppress(csv.Error):
                return read(strict=True, escapechar=escape)
        # Between tabs, and in one column, people write quotes as text.
        is_bare = delimiter in ("\t", _ONE_COLUMN)
        return read(strict=False, quoting=csv.QUOTE_NONE if is_bare else csv.QUOTE_MINIMAL)


def _records(path: Path, file: TextIO, **dialect: Any) -> Iterator[Record]:
    """Yield each record with the line that it starts on. No stray quote may swallow a row."""
    reader, line = csv.reader(file, skipinitialspace=True, **dialect), 1
    for cells in reader:
        if not dialect["strict"] and any("\n" in cell for cell in cells):
            raise Error(f"Line {line} of {path} has a quote that does not close. Check its quotes.")
        if reader.line_num > line and dialect["delimiter"] == "\t" and _holds_rows(cells):
            raise csv.Error
        if cells:
            yield line, cells
        line = reader.line_num + 1


def _holds_rows(cells: list[str]) -> bool:
    """Tell whether the lines of one record are whole rows, with numbers in the same places."""
    rows = [line.split("\t") for line in "\t".join(cells).split("\n")]
    patterns = {tuple(map(is_number, row)) for row in rows}
    return len(patterns) == 1 and len(rows[0]) == len(cells) and any(patterns.pop())
