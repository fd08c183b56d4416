"""`wlra approximate`: write left.csv and right.csv, whose product is a low-rank fit."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

from wlra_compress.cli.matrices import MatrixArgument, MatrixFlags, SeedFlag, summary
from wlra_compress.cli.outcome import Outcome, check_outputs
from wlra_compress.errors import Error
from wlra_compress.text import printable


def approximate(
    file: MatrixArgument,
    *,
    rank: Annotated[int, Option(metavar="N", help="The rank of the fit.")],
    method: Annotated[str, Option(metavar="NAME", help="auto, varpro, als or em.")] = "auto",
    ridge: Annotated[
        float | None, Option(metavar="PENALTY", help="Keeps the factors small.")
    ] = None,
    seed: SeedFlag = 0,
    out: Annotated[
        Path,
        Option(metavar="FOLDER", help="For left.csv and right.csv."),
    ] = Path("runs/factors"),
    weighing: MatrixFlags,
) -> Outcome:
    """Fit a table of numbers at a low rank, and write its factors.

    \b
    wlra approximate data.csv --uncertainty errors.csv --rank 5
    """
    from wlra_compress import lowrank
    from wlra_compress.storage.transaction import check_results, writing_results
    from wlra_compress.tasks.readers.matrix_files import MatrixFiles, in_dialect

    files = MatrixFiles(file, **vars(weighing))
    paths = [out / "left.csv", out / "right.csv"]
    check_outputs(paths, *files.paths)
    check_results(out, [path.name for path in paths])
    matrix = files.read()
    values, weights, sheet = matrix.values, matrix.known_weights(), matrix.sheet
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit = lowrank.approximate(values, weights, rank, seed=seed, method=method, ridge=ridge)
    if fit.weights is not None:
        raise Error(f"--method {method} gives no plain factors. Use auto or als.")
    loss, known = lowrank.weighted_loss(values, fit, weights), int((weights != 0).sum())
    names = [f"factor {number + 1}" for number in range(rank)]
    labels, header = sheet.labels if sheet else [], sheet and sheet.column_labels
    left = [*(column.as_written() for column in labels), *fit.left.T]
    left_header = [*(column.name for column in labels), *names] if header else None
    right = [names, *fit.right.T] if header else list(fit.right.T)
    with writing_results(out) as staged:
        in_dialect(sheet, left_header, left).write(staged / "left.csv")
        in_dialect(sheet, ["", *header] if header else None, right).write(staged / "right.csv")
    rms = loss / max(1, known) ** 0.5
    result = f"Rank {rank}: weighted loss {loss:.7g}, or {rms:.7g} as a root mean square"
    wrote = f"Wrote {printable(paths[0])} and {printable(paths[1])}"
    data = {"shape": values.shape, "known": known, "rank": rank, "loss": loss, "rms": rms}
    notes = [str(each.message) for each in caught if each.category is UserWarning]
    return Outcome([result, summary(matrix, known), wrote], data | {"folder": str(out)}, notes)
