"""A matrix and its weights in .npy and .mat files, and in CSV as spreadsheets write it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wlra_compress.errors import Error, require, wrap_errors
from wlra_compress.files import replacing
from wlra_compress.lowrank.arrays import as_matrix, order_by_label
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.tabular.cells import number
from wlra_compress.tasks.tabular.column import Column
from wlra_compress.tasks.tabular.records import read_table
from wlra_compress.tasks.tabular.table import Choices, Table, TableHints
from wlra_compress.tasks.tabular.writing import Output, copied, stores_numbers


@dataclass(frozen=True)
class Sheet:
    table: Table
    numeric: list[Column]
    """The columns that hold `values`."""
    labels: list[Column]
    """The other columns, which label the rows."""
    values: Any
    notes: list[str]
    """How the file was read, such as which columns label the rows."""

    @property
    def column_labels(self) -> list[str] | None:
        return [column.name for column in self.numeric] if self.table.has_header else None

    @property
    def row_labels(self) -> list[tuple[str, ...]]:
        return list(zip(*self.labels, strict=True))


def read_sheet(path: Path, choices: Choices | None = None, index: bool | None = None) -> Sheet:
    """Read `path`. `index` says whether its first column holds labels."""
    table = read_table(path, TableHints(choices or Choices(), keeps_blank_rows=True))
    index = table.has_header and table.every[0].is_id if index is None else index
    values, numeric, labels = np.empty((len(table.lines), len(table.every))), list[Column](), []
    for place, column in enumerate(table.every):
        numbers = column.values(number)
        words = np.flatnonzero(np.isinf(numbers))
        if (place == 0 and index) or len(words) > np.isfinite(numbers).sum():
            labels.append(column)
            continue
        if len(words):
            raise Error(
                f"{table.where(words[0])} has {column.cell(words[0])!r:.80} in column {place + 1},"
                f" among numbers. {table.how_to_drop(words[0])}"
            )
        table.check_decimal(column)
        values[:, len(numeric)] = numbers
        numeric.append(column)
    if not numeric:
        raise Error(f"{path} has no column of numbers. Pass a table with one value a cell.")
    notes = list(table.notes)
    if table.has_header:
        notes.append("The first row is a header.")
    if labels:
        names = ", ".join(
            repr(column.name) if table.has_header else column.name for column in labels
        )
        notes.append(f"Rows are labelled by column {names}.")
    return Sheet(table, numeric, labels, np.ascontiguousarray(values[:, : len(numeric)]), notes)


@dataclass(frozen=True)
class MatrixFiles:
    data: str
    weights: str | None = None
    uncertainty: str | None = None
    header: bool | None = None
    index: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    skip_lines: str | None = None

    @property
    def paths(self) -> list[Path]:
        return [_split(name)[0] for name in (self.data, self.weights, self.uncertainty) if name]

    def read(self) -> "Matrix":
        if self.weights and self.uncertainty:
            raise Error("Both --weights and --uncertainty are given. Pass one of them.")
        matrix = self._one(self.data)
        if (name := self.weights or self.uncertainty) is None:
            return matrix
        weights = _in_order(self._one(name), matrix)
        if weights.shape != matrix.values.shape:
            raise Error(
                f"{self.data} has shape {matrix.values.shape} and {name} has shape "
                f"{weights.shape}. Pass a value for each entry, and check --header and --index."
            )
        if self.uncertainty and hasattr(weights, "tocoo"):
            weights = weights.power(-1)
        elif self.uncertainty:
            if len(invalid := np.argwhere((weights <= 0) & (matrix.values == matrix.values))):
                row, column = invalid[0]
                raise Error(
                    f"{name} has the uncertainty {weights[row, column]:g} in row {row + 1} and "
                    f"column {column + 1}. Make it positive, or empty to ignore that entry."
                )
            weights = 1 / np.where(weights > 0, weights, np.inf)
        elif not hasattr(weights, "tocoo"):
            weights = np.where(np.isnan(weights), 0, weights)
        return replace(matrix, weights=weights)

    def _one(self, name: str) -> "Matrix":
        path, variable = _split(name)
        if path.suffix.lower() == ".mat":
            return _read_mat(path, variable)
        if path.suffix.lower() != ".npy":
            given = {key: getattr(self, key) for key in ("header", "encoding", "decimal")}
            settings = Settings.checked({"dataset": name, "skip_lines": self.skip_lines, **given})
            sheet = read_sheet(path, settings.choices(), self.index)
            return Matrix(sheet.values, None, sheet, sheet.notes)
        with wrap_errors(f"Could not read {path}", "Pass a matrix that numpy.save wrote."):
            return Matrix(_floats(str(path), np.load(path, allow_pickle=False)), None, None, [])


@dataclass(frozen=True)
class Matrix:
    values: Any
    """A float64 array with NaN where it is missing, or a SciPy sparse matrix."""
    weights: Any
    sheet: Sheet | None
    notes: list[str]

    def known_weights(self) -> Any:
        """Return the weights, with 0 for every missing entry."""
        if hasattr(self.values, "tocoo"):
            return 1.0 * (self.values != 0) if self.weights is None else self.weights
        known = 1.0 * ~np.isnan(self.values)
        if hasattr(self.weights, "tocoo"):
            return self.weights.multiply(known)
        return known if self.weights is None else known * self.weights


def _split(name: str) -> tuple[Path, str]:
    """Take the variable off file.mat:NAME."""
    file, _, variable = name.rpartition(":")
    is_variable = file.lower().endswith(".mat")
    return Path(file if is_variable else name).expanduser(), variable if is_variable else ""


def _floats(name: str, array: Any) -> Any:
    as_matrix(name, array)
    return array.astype(float)


def _read_mat(path: Path, variable: str) -> Matrix:
    require("scipy", "A .mat file")
    from scipy.io import loadmat

    with wrap_errors(f"Could not read {path}", "Check the path, and save it with save -v7."):
        content = loadmat(str(path), appendmat=False)
    arrays = {name: v for name, v in content.items() if getattr(v, "ndim", 0) == 2}
    found = {n: v for n, v in arrays.items() if v.dtype.kind in "biuf" and min(v.shape) > 1}
    data = [variable] if variable else [name for name in found if name != "W"] or list(found)
    data = ["M"] if "M" in data and "W" in found else data
    if len(data) != 1 or data[0] not in arrays:
        raise Error(
            f"The matrices in {path} are: {', '.join(found) or 'none'}. Name one as {path}:NAME."
        )
    values, notes = _floats(data[0], arrays[data[0]]), [f"The matrix is the variable {data[0]}."]
    if data != ["W"] and "W" in found and found["W"].shape == values.shape:
        notes.append("Its weights are the variable W, unless others are given.")
        return Matrix(values, _floats("W", found["W"]), None, notes)
    return Matrix(values, None, None, notes)


def _in_order(weights: Matrix, matrix: Matrix) -> Any:
    given, wanted = weights.sheet, matrix.sheet
    if given is None or wanted is None:
        return weights.values
    rows = given.row_labels, wanted.row_labels or [()] * len(wanted.values)
    ordered = given.values[order_by_label("row", *rows)] if given.labels else given.values
    if given.column_labels and wanted.column_labels:
        return ordered[:, order_by_label("column", given.column_labels, wanted.column_labels)]
    return ordered


def write_filled(out: Path, filled: Any, known: Any, matrix: Matrix) -> None:
    """Write the completed `matrix`. In a table, the cells that were `known` stay as written."""
    if out.suffix.lower() in (".npy", ".mat"):
        with replacing(out) as scratch, scratch.open("wb") as file:
            if out.suffix.lower() == ".npy":
                np.save(file, filled)
            else:
                from scipy.io import savemat

                savemat(file, {"M": filled})
        return
    if (sheet := matrix.sheet) is None:
        in_dialect(None, None, list(filled.T)).write(out)
        return
    every = sheet.table.every
    cells: dict[Column, Any] = {column: copied(sheet.table, column) for column in every}
    for place, column in enumerate(sheet.numeric):
        given = sheet.values[:, place] if stores_numbers(out) else column.as_written()
        entries = zip(given, filled[:, place], known[:, place], strict=True)
        cells[column] = [cell if kept else value for cell, value, kept in entries]
    names = [column.name for column in every] if sheet.table.has_header else None
    marks = [column.decimal for column in every]
    Output(names, [*cells.values()], marks, sheet.table.delimiter or ",").write(out)


def in_dialect(sheet: Sheet | None, names: list[str] | None, columns: list[Any]) -> Output:
    """Lay out `columns` with the delimiter and the decimal mark of `sheet`."""
    delimiter, decimal = (sheet.table.delimiter, sheet.table.decimal) if sheet else (None, None)
    return Output(names, columns, [decimal or "."] * len(columns), delimiter or ",")
