"""What `wlra approximate` and `wlra complete` share: their input files, and a summary of those."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from wlra_compress.cli.options import HEADER, flag
from wlra_compress.cli.outcome import check_writable
from wlra_compress.errors import Error
from wlra_compress.text import (
    printable,
)

if TYPE_CHECKING:
    from wlra_compress.tasks.readers.matrix_files import Matrix, MatrixFiles


Table = Annotated[
    str,
    Argument(metavar="FILE", help="A CSV, .npy or .mat file. FILE.mat:NAME picks a variable."),
]


@dataclass(frozen=True)
class Weighing:
    """The flags that say how to read a table, and how far to trust its entries."""

    weights: str | None = flag(None, "--weights FILE", "A weight for each entry. 0 ignores it.")
    uncertainty: str | None = flag(
        None, "--uncertainty FILE", "Each entry's standard deviation, in place of --weights."
    )
    header: bool | None = HEADER
    index: bool | None = flag(
        None, "--index/--no-index", "Whether a first column of numbers only labels the rows."
    )


def check_places(paths: list[Path], files: "MatrixFiles") -> None:
    for path in paths:
        check_writable(path.parent)
        if path.resolve() in [source.resolve() for source in files.paths]:
            raise Error(f"Writing {path} would replace a file being read. Pass another --out.")


def summary(matrix: "Matrix", known: int) -> str:
    n, d = matrix.values.shape
    notes = map(printable, matrix.notes)
    return " ".join([f"{n:,} x {d:,} matrix with {known:,} known entries.", *notes])
