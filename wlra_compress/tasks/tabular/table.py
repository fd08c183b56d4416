"""A table in memory, whatever its format was, and the limits on its size."""

import gc
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from wlra_compress.errors import Error
from wlra_compress.tasks.tabular.cells import decimal_mark
from wlra_compress.tasks.tabular.column import Cells, Column

MAX_TABLE_BYTES = 2**29
MAX_COLUMNS = 100_000
MAX_CELLS = 2**28

_VOTES = 10_000


class Record(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class TableHints:
    """What is known of a table before it is read."""

    header: bool | None = None
    names: Collection[str] = ()
    """The column names that a header is likely to hold."""
    keeps_blank_rows: bool = False


@dataclass(frozen=True)
class Table:
    path: Path | str
    lines: Sequence[int]
    """The file's line number for each row."""
    every: list[Column]
    """All of its columns."""
    notes: list[str]
    """What was left out or guessed."""
    has_header: bool = True
    """Without a header, the columns are numbered from 1."""
    delimiter: str = ","

    @property
    def decimal(self) -> str:
        return "," if any(column.decimal == "," for column in self.every) else "."

    def where(self, row: int) -> str:
        return f"Line {self.lines[row]} of {self.path}"


def columns_of(
    names: Sequence[str], cells: Sequence[Cells], delimiter: str, typed: Collection[int] = ()
) -> list[Column]:
    """Find the decimal mark. In the columns that are `typed`, the file stored real numbers."""
    written, mark = [each for place, each in enumerate(cells) if place not in typed], "."
    if any(each.any_has(",") for each in written):
        marked = ((c for c in each if "," in c or "." in c) for each in written)
        votes = (cell for each in marked for cell in islice(each, _VOTES // len(written) + 1))
        mark = decimal_mark(votes, delimiter)
    pairs = enumerate(zip(names, cells, strict=True))
    return [Column(name, each, "." if place in typed else mark) for place, (name, each) in pairs]


@contextmanager
def without_collection() -> Iterator[None]:
    """Rows form no cycles, and searching for some among torch's objects would double the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def check_size(path: Path | str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise Error(
            f"{path} is over the limit of {MAX_COLUMNS:,} columns, or of {MAX_CELLS:,} cells. "
            "Pass a part of it."
        )
