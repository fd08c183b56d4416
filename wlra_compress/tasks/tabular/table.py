"""A table in memory, whatever its format was, and the limits on its size."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from wlra_compress.errors import Error
from wlra_compress.tasks.tabular.cells import number
from wlra_compress.tasks.tabular.column import Column, bare_name

MAX_TABLE_BYTES = 2**29
MAX_COLUMNS = 100_000
MAX_CELLS = 2**28

_VOTES = 10_000
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Choices:
    """What the user says of a table. None leaves it to names and content."""

    text_columns: Sequence[str] | None = None
    feature_columns: Sequence[str] | None = None
    label_column: str | None = None
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    skip_lines: Sequence[int] | None = None
    missing_labels: Sequence[str] | None = None


@dataclass(frozen=True)
class TableHints:
    """What is known of a table before it is read."""

    choices: Choices = field(default_factory=Choices)
    names: Collection[str] = ()
    """The names of the columns that the model takes."""
    decimal: str | None = None
    """The decimal mark of the model's own data."""
    predicts: bool = False
    """Whether each row gets an answer, so that a line of totals does no harm."""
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
    delimiter: str | None = None
    """None for a format whose values have types."""
    decimal: str | None = None
    """None if nothing shows the decimal mark."""

    def where(self, row: int) -> str:
        return f"Line {self.lines[row]} of {self.path}"

    def how_to_drop(self, row: int) -> str:
        if self.delimiter is None:
            return "Mend or remove that line."
        return f"Mend that line, or leave it out with `skip_lines={self.lines[row]}`."

    def with_decimal(self, hints: TableHints) -> Self:
        """Take the user's decimal mark, or the model's unless its columns show only the other."""
        written = [column for column in self.every if not column.typed]
        names = set(map(bare_name, hints.names if hints.decimal else ()))
        voters = [c for c in written if bare_name(c.name) in names or not names or c.name.isdigit()]
        cells = [cell for c in voters for cell in c.with_marks(_VOTES // len(voters) + 1)]
        points, commas = (sum(number(c, m) is not None for c in cells) for m in ".,")
        doubtful = [cell for cell in cells if _TWO_READINGS.fullmatch(cell)]
        mark, notes = hints.choices.decimal, self.notes
        only = {".": points - len(doubtful), ",": commas - len(doubtful)}
        if hints.decimal and (only[hints.decimal] or not any(only.values())):
            mark = mark or hints.decimal
        elif points != commas:
            mark = mark or ("." if points > commas else ",")
        elif doubtful and not mark:
            has_commas = any("," in cell for cell in doubtful)
            if self.delimiter != ";" and (self.delimiter in (",", None) or not has_commas):
                mark = "."
            elif hints.predicts:
                mark = "," if has_commas and self.delimiter == ";" else "."
                notes = [*notes, f"{doubtful[0]} is read as {number(doubtful[0], mark):g}."]
        every = [c if c.typed else replace(c, decimal=mark or ".") for c in self.every]
        return replace(self, every=every, notes=notes, decimal=mark)

    def check_decimal(self, column: Column) -> None:
        """Refuse a number whose value depends on a decimal mark that nothing shows."""
        if self.decimal or column.typed:
            return
        if cell := next(filter(_TWO_READINGS.fullmatch, column.with_marks(_VOTES)), None):
            raise Error(
                f"{self.where(list(column).index(cell))} has {cell} in {column.name!r}. Pass "
                f"`decimal=.` if that is {number(cell, '.'):g}, or `decimal=,` if it is "
                f"{number(cell, ','):g}."
            )


def check_size(path: Path | str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise Error(
            f"{path} is over the limit of {MAX_COLUMNS:,} columns, or of {MAX_CELLS:,} cells. "
            "Pass a part of it."
        )
