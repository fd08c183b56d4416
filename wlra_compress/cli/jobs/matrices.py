"""`wlra approximate` and `wlra complete`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from wlra_compress.cli.jobs.outcome import Outcome, check_writable
from wlra_compress.errors import Error, require
from wlra_compress.files import replacing
from wlra_compress.lowrank import approximate, complete, weighted_loss
from wlra_compress.tasks.readers.matrix_files import Matrix, MatrixFiles, Sheet
from wlra_compress.tasks.tabular.writing import Output, beside, check_format
from wlra_compress.text import printable

_MOST_FILLED = 2**28


def approximate_files(files: MatrixFiles, out: Path, rank: int, **options: Any) -> Outcome:
    """Write left.csv and right.csv, whose product is the fit."""
    paths = [out / "left.csv", out / "right.csv"]
    _check_places(paths, files)
    matrix = files.read()
    values, weights, sheet = matrix.values, matrix.known_weights(), matrix.sheet
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit = approximate(values, weights, rank, **options)
    if fit.weights is not None:
        raise Error(f"--method {options['method']} gives no plain factors. Use auto or als.")
    loss, known = weighted_loss(values, fit, weights), int((weights != 0).sum())
    names = [f"factor {number + 1}" for number in range(rank)]
    labels, header = sheet.labels if sheet else [], sheet and sheet.column_labels
    left = [*(column.cells for column in labels), *fit.left.T]
    _like(sheet, [*(c.name for c in labels), *names] if header else None, left).write(paths[0])
    right = [names, *fit.right.T] if header else list(fit.right.T)
    _like(sheet, ["", *header] if header else None, right).write(paths[1])
    rms = loss / max(1, known) ** 0.5
    result = f"Rank {rank}: weighted loss {loss:.7g}, or {rms:.7g} as a root mean square"
    wrote = f"Wrote {printable(paths[0])} and {printable(paths[1])}"
    data = {"shape": values.shape, "known": known, "rank": rank, "loss": loss, "rms": rms}
    notes = [str(each.message) for each in caught if each.category is UserWarning]
    return Outcome([result, _summary(matrix, known), wrote], data | {"folder": str(out)}, notes)


def complete_files(
    files: MatrixFiles, out: Path | None, rank: int | None, **options: Any
) -> Outcome:
    """Write the table with its holes filled, in the format that `out` names."""
    out = out or beside(files.paths[0], "_filled")
    _check_places([out], files)
    if out.suffix.lower() == ".mat":
        require("scipy", "A .mat file")
    elif out.suffix.lower() != ".npy":
        check_format(out)
    matrix = files.read()
    (n, d), weights = matrix.values.shape, matrix.known_weights()
    if n * d > _MOST_FILLED:
        raise Error(f"A filled {n:,} x {d:,} table is too large to write. Use complete in Python.")
    found = complete(matrix.values, weights, rank, **options)
    known = weights.toarray() != 0 if hasattr(weights, "toarray") else weights != 0
    _write_filled(out, found.filled(), known, matrix)
    figures = {"rank": found.rank, "ridge": found.ridge, "held_out_error": found.held_out_error}
    empty = int((~known.any(1)).sum()), int((~known.any(0)).sum())
    result = f"Rank {found.rank}: held-out error {found.held_out_error:.4g}, "
    result += f"and {found.baseline_error:.4g} from row and column offsets alone"
    count, wrote = int(known.sum()), f"Wrote {printable(out)}"
    data = {"shape": (n, d), "known": count, "baseline_error": found.baseline_error} | figures
    notes = [f"{empty[0]} rows and {empty[1]} columns have no entry, and get averages."] * any(
        empty
    )
    return Outcome([result, _summary(matrix, count), wrote], data | {"path": str(out)}, notes)


def _check_places(paths: list[Path], files: MatrixFiles) -> None:
    for path in paths:
        check_writable(path.parent)
        if path.resolve() in [source.resolve() for source in files.paths]:
            raise Error(f"Writing {path} would replace a file being read. Pass another --out.")


def _summary(matrix: Matrix, known: int) -> str:
    n, d = matrix.values.shape
    notes = map(printable, matrix.notes)
    return " ".join([f"{n:,} x {d:,} matrix with {known:,} known entries.", *notes])


def _write_filled(out: Path, filled: Any, known: Any, matrix: Matrix) -> None:
    if out.suffix.lower() in (".npy", ".mat"):
        with replacing(out) as scratch, scratch.open("wb") as file:
            if out.suffix.lower() == ".npy":
                np.save(file, filled)
            else:
                from scipy.io import savemat

                savemat(file, {"M": filled})
        return
    if (sheet := matrix.sheet) is None:
        _like(None, None, list(filled.T)).write(out)
        return
    every = sheet.table.every
    cells: dict[Any, Any] = {column: column.cells for column in every}
    for column, values, kept in zip(sheet.numeric, filled.T, known.T, strict=True):
        if not kept.all():
            cells[column] = [
                c if k else v for c, v, k in zip(column.cells, values, kept, strict=True)
            ]
    names = [column.name for column in every] if sheet.table.has_header else None
    marks = [column.decimal for column in every]
    Output(names, [*cells.values()], marks, sheet.table.delimiter).write(out)


def _like(sheet: Sheet | None, names: list[str] | None, columns: list[Any]) -> Output:
    """Lay out `columns` in the dialect of `sheet`."""
    delimiter, decimal = (sheet.table.delimiter, sheet.table.decimal) if sheet else (",", ".")
    return Output(names, columns, [decimal] * len(columns), delimiter)
