"""Tables of numbers in CSV files, as spreadsheets write them and read them."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from wlra_compress.errors import Error
from wlra_compress.files import replacing
from wlra_compress.recipe.tabular.cells import number
from wlra_compress.recipe.tabular.records import read_table

_ROW_NAMES = re.compile(r"|#|index|row|unnamed: 0|(.*[ _])?id", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    header: list[str] | None
    cells: list[list[str]]
    numeric: list[int]
    """The columns that hold `values`. The others label the rows."""
    values: Any
    delimiter: str
    decimal: str
    notes: list[str]
    """What was taken for what."""

    @property
    def column_labels(self) -> list[str] | None:
        return self.header and [self.header[column] for column in self.numeric]

    def labels_in(self, cells: Sequence[str]) -> tuple[str, ...]:
        numeric = set(self.numeric) if len(cells) > len(self.numeric) else None
        return tuple(c for i, c in enumerate(cells) if i not in numeric) if numeric else ()


def read_sheet(path: Path, header: bool | None = None, index: bool | None = None) -> Sheet:
    """Read `path`. `header` and `index` say whether its first row and column hold labels."""
    table = read_table(path)
    delimiter, records, notes, decimal = table.delimiter, table.records, table.notes, table.decimal
    numbers = [[number(cell, decimal) for cell in cells] for _, cells in records]
    if header is None:
        header = table.named or is_header(records[0][1], numbers)
    names = records[0][1] if header else None
    records, numbers = records[header:], numbers[header:]
    if header and len(records) > 1 and _are_units(records[0][1], numbers[0]):
        notes.append(f"Line {records[0][0]} holds units, and is left out.")
        records, numbers = records[1:], numbers[1:]
    numeric = []
    for place, column in enumerate(zip(*numbers, strict=True)):
        words = [row for row, value in enumerate(column) if value is None]
        counted = sum(value is not None and not math.isnan(value) for value in column)
        named = bool(names and _ROW_NAMES.fullmatch(names[0]))
        if (place == 0 and (named if index is None else index)) or len(words) > counted:
            continue
        if words:
            line, cells = records[words[0]]
            raise Error(
                f"Line {line} of {path} has {cells[place]!r} in column {place + 1}, among numbers. "
                "Put a number there, or leave the cell empty."
            )
        numeric.append(place)
    if not numeric:
        raise Error(f"{path} has no column of numbers. Pass a table with one value a cell.")
    others = [p for p in range(len(numbers[0])) if p not in numeric]
    notes += ["The first row is a header."] * header
    if others:
        listed = ", ".join(repr(names[p]) if names else str(p + 1) for p in others)
        notes.append(f"Rows are labelled by column {listed}.")
    values = np.array([[row[place] for place in numeric] for row in numbers], dtype=float)
    return Sheet(names, [cells for _, cells in records], numeric, values, delimiter, decimal, notes)


def write_sheet(path: Path, rows: Iterable[Iterable[Any]], like: Sheet | None) -> None:
    """Write text and numbers in the dialect of `like`. No text can be taken for a formula."""
    delimiter, decimal = (like.delimiter, like.decimal) if like else (",", ".")
    delimiter = "\t" if path.suffix.lower() == ".tsv" else delimiter

    def shown(cell: Any) -> str:
        if not isinstance(cell, str):
            return repr(float(cell)).replace(".", decimal)
        is_formula = cell.startswith(("=", "+", "-", "@")) and number(cell, decimal) is None
        return f"'{cell}" if is_formula else cell

    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(map(shown, row) for row in rows)


def is_header(cells: list[str], numbers: list[list[float | None]]) -> bool:
    first, below = numbers[0], list(zip(*numbers[1:], strict=True))
    if any(
        own is None and None not in column[:3] for own, column in zip(first, below, strict=False)
    ):
        return True
    if all(own is None or math.isnan(own) for own in first):
        return any(cells)
    # Years, or the numbers that pandas gives to columns.
    steps = [own for own in first[1:] if own is not None and own.is_integer()]
    counts_up = len(steps) == len(first) - 1 > 1 and all(b - a == 1 for a, b in pairwise(steps))
    return counts_up and (first[0] is None or not cells[0] or (first[0], steps[0]) == (0, 1))


def _are_units(cells: list[str], numbers: list[float | None]) -> bool:
    no_number = all(own is None or math.isnan(own) for own in numbers)
    return no_number and any(
        own is None or cell == "-" for cell, own in zip(cells[1:], numbers[1:], strict=True)
    )
