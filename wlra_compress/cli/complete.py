"""`wlra complete`: write a table with its holes filled, in the format that --out names."""

from pathlib import Path
from typing import Annotated

from typer import Option

from wlra_compress.cli.matrices import MatrixArgument, MatrixFlags, SeedFlag, summary
from wlra_compress.cli.outcome import Outcome, check_outputs
from wlra_compress.errors import Error, require
from wlra_compress.text import printable

_MOST_FILLED = 2**28


def complete(
    file: MatrixArgument,
    *,
    rank: Annotated[
        int | None, Option(metavar="N", help="By default, the best on held-out entries.")
    ] = None,
    seed: SeedFlag = 0,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="CSV, .npy or .mat.  [default: NAME_filled]")
    ] = None,
    weighing: MatrixFlags,
) -> Outcome:
    """Fill in the missing entries of a table of numbers.

    \b
    wlra complete data.csv
    """
    from wlra_compress import lowrank
    from wlra_compress.tasks.readers.matrix_files import MatrixFiles, write_filled
    from wlra_compress.tasks.tabular.writing import beside, check_format

    files = MatrixFiles(file, **vars(weighing))
    out = out or beside(files.paths[0], "_filled")
    check_outputs([out], *files.paths)
    if out.suffix.lower() == ".mat":
        require("scipy", "A .mat file")
    elif out.suffix.lower() != ".npy":
        check_format(out)
    matrix = files.read()
    (n, d), weights = matrix.values.shape, matrix.known_weights()
    if n * d > _MOST_FILLED:
        raise Error(f"A filled {n:,} x {d:,} table is too large to write. Use complete in Python.")
    found = lowrank.complete(matrix.values, weights, rank, seed=seed)
    known = weights.toarray() != 0 if hasattr(weights, "toarray") else weights != 0
    write_filled(out, found.filled(), known, matrix)
    figures = {"rank": found.rank, "ridge": found.ridge, "held_out_error": found.held_out_error}
    empty = int((~known.any(1)).sum()), int((~known.any(0)).sum())
    result = f"Rank {found.rank}: held-out error {found.held_out_error:.4g}, "
    result += f"and {found.baseline_error:.4g} from row and column offsets alone"
    count, wrote = int(known.sum()), f"Wrote {printable(out)}"
    data = {"shape": (n, d), "known": count, "baseline_error": found.baseline_error} | figures
    notes = []
    if any(empty):
        notes.append(f"{empty[0]} rows and {empty[1]} columns have no entry, and get averages.")
    return Outcome([result, summary(matrix, count), wrote], data | {"path": str(out)}, notes)
