"""Writes a table in the format that the file's name promises."""

import csv
import gzip
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import repeat
from numbers import Integral
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from wlra_compress.errors import Error, require
from wlra_compress.files import replacing
from wlra_compress.tasks.tabular.cells import value
from wlra_compress.tasks.tabular.column import Column
from wlra_compress.tasks.tabular.table import Table

_UNWRITTEN = {".xls", ".xlsm", ".ods", ".zip", ".bz2", ".xz", ".zst", ".npz", ".npy", ".mat"}
_DELIMITERS = {".tsv": "\t", ".tab": "\t", ".psv": "|"}
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14
_EXACT_INTEGER = re.compile(r"0|-?[1-9]\d{0,14}", re.ASCII)
_FORMULA = re.compile(r"[=+@-].*\w", re.DOTALL)


@dataclass(frozen=True)
class Output:
    """Columns to write, and their dialect. A list holds cells, and an array typed values."""

    names: Sequence[str] | None
    columns: Sequence[Sequence[Any] | NDArray[Any]]
    decimals: Sequence[str]
    """The decimal mark of each column."""
    delimiter: str = ","

    def write(self, path: Path) -> None:
        check_format(path)
        with replacing(path) as scratch:
            _WRITERS.get(_suffix(path), _write_delimited)(self, scratch)

    def keys(self) -> Sequence[str]:
        """Return a name of its own for each column."""
        keys = dict[str, None]()
        for place, name in enumerate(self.names or [""] * len(self.columns), start=1):
            keys[name if name and name not in keys else f"{name} {place}".strip()] = None
        return list(keys)

    def typed(self) -> Iterator[list[Any]]:
        """Yield a column as numbers if those are spelled as its cells are, and else as text."""
        for column in self.columns:
            is_text = isinstance(column, np.ndarray) and column.dtype == object
            values = list(map(_number, column))
            if is_text or None in values:
                yield [str(cell) for cell in column]
            else:
                yield [each if math.isfinite(each) else None for each in values]


def _number(cell: Any) -> Any:
    if not isinstance(cell, str):
        return int(cell) if isinstance(cell, Integral) else float(str(cell))
    if _EXACT_INTEGER.fullmatch(cell):
        return int(cell)
    with suppress(ValueError):
        if math.isfinite(found := float(cell)) and repr(found) == cell:
            return found
    return None if cell else math.nan


def copied(table: Table, column: Column) -> Sequence[str] | NDArray[Any]:
    """Return a column for an `Output`. What its file stored as text is never written as numbers."""
    cells = column.as_written()
    return cells if table.delimiter or column.typed else np.array(cells, object)


def stores_numbers(path: Path) -> bool:
    return _suffix(path) in _WRITERS


def check_format(path: Path) -> None:
    """Refuse a name whose format cannot be written."""
    suffix, packed = _suffix(path), path.suffix.lower() == ".gz"
    if suffix in _UNWRITTEN or (packed and suffix in (".xlsx", ".parquet", ".pq")):
        raise Error(
            f"A table cannot be written as {path.name}. Pass an --out that ends in .csv, .tsv, "
            ".jsonl, .json, .xlsx or .parquet. The first four may have .gz after them."
        )
    if suffix == ".xlsx":
        require("openpyxl", "An Excel workbook")
    elif suffix in (".parquet", ".pq"):
        require("pyarrow", "A Parquet file")


def beside(source: Path, ending: str) -> Path:
    """Name a file in the working folder after `source`, as d_filled.csv.gz after d.csv.gz."""
    suffixes = "".join(source.suffixes[-2 if source.suffix.lower() == ".gz" else -1 :])
    return Path(source.name.removesuffix(suffixes) + ending + suffixes.replace(".xlsm", ".xlsx"))


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _text_file(path: Path) -> IO[str]:
    if path.suffix.lower() == ".gz":
        return gzip.open(path, "wt", encoding="utf-8", newline="")
    return path.open("w", encoding="utf-8", newline="")


def _write_delimited(table: Output, path: Path) -> None:
    pairs = zip(table.columns, table.decimals, strict=True)
    with _text_file(path) as file:
        writer = csv.writer(file, delimiter=_delimiter(table, _suffix(path)))
        writer.writerows([map(_shown, table.names, repeat("."))] if table.names else [])
        writer.writerows(zip(*(map(_shown, c, repeat(mark)) for c, mark in pairs), strict=True))


def _delimiter(table: Output, suffix: str) -> str:
    """Keep the table's own, but give a CSV file one that a spreadsheet looks for there."""
    if suffix == ".csv" and table.delimiter != ",":
        return ";" if table.delimiter == ";" or "," in table.decimals else ","
    return _DELIMITERS.get(suffix, table.delimiter)


def _shown(cell: Any, decimal: str) -> str:
    """Write a cell so that no spreadsheet takes it for a formula."""
    if not isinstance(cell, str):
        return str(cell).replace(".", decimal)
    is_formula = _FORMULA.match(cell.lstrip()) and value(cell.strip(), decimal) is None
    return f"'{cell}" if is_formula else cell


def _write_json(table: Output, path: Path) -> None:
    keys, rows = table.keys(), zip(*table.typed(), strict=True)
    lines = (json.dumps(dict(zip(keys, row, strict=True)), ensure_ascii=False) for row in rows)
    with _text_file(path) as file:
        if _suffix(path) == ".json":
            file.write("[\n" + ",\n".join(lines) + "\n]\n")
        else:
            file.writelines(f"{line}\n" for line in lines)


def _write_parquet(table: Output, path: Path) -> None:
    import pyarrow
    from pyarrow import parquet

    parquet.write_table(pyarrow.table(dict(zip(table.keys(), table.typed(), strict=True))), path)


def _write_workbook(table: Output, path: Path) -> None:
    if len(table.columns[0]) >= _SHEET_ROWS or len(table.columns) > _SHEET_COLUMNS:
        raise Error("The table is too large for an Excel sheet. Pass an --out that ends in .csv.")
    from openpyxl import Workbook
    from openpyxl.cell import cell as cells

    sheet = (book := Workbook(write_only=True)).create_sheet()

    def literal(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        cell = cells.WriteOnlyCell(sheet, cells.ILLEGAL_CHARACTERS_RE.sub("", value))
        # openpyxl takes text that starts with "=" for a formula.
        cell.data_type = "s"
        return cell

    for row in (*([table.names] if table.names else []), *zip(*table.typed(), strict=True)):
        sheet.append(list(map(literal, row)))
    book.save(path)


_WRITERS: dict[str, Callable[[Output, Path], None]] = {
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), _write_json),
    **dict.fromkeys((".parquet", ".pq"), _write_parquet),
    ".xlsx": _write_workbook,
}
