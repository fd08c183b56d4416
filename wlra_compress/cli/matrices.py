"""What `wlra approximate` and `wlra complete` share: their input files, and a summary of those."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from wlra_compress.text import printable

if TYPE_CHECKING:
    from wlra_compress.tasks.readers.matrix_files import Matrix


MatrixArgument = Annotated[
    str,
    Argument(metavar="FILE", help="A CSV, .npy or .mat file. FILE.mat:NAME picks a variable."),
]
SeedFlag = Annotated[
    int, Option("--seed", metavar="SEED", help="The same seed gives the same result.")
]


@dataclass(frozen=True)
class MatrixFlags:
    """The flags that say how to read a table, and how far to trust its entries."""

    weights: Annotated[
        str | None, Option(metavar="FILE", help="A weight for each entry. 0 ignores it.")
    ] = None
    uncertainty: Annotated[
        str | None,
        Option(metavar="FILE", help="Each entry's standard deviation, in place of --weights."),
    ] = None
    header: Annotated[
        bool | None, Option(help="Whether the first row holds names, if guessed wrong.")
    ] = None
    index: Annotated[
        bool | None, Option(help="Whether a first column of numbers only labels the rows.")
    ] = None
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The text's encoding, if it is not UTF-8.")
    ] = None
    decimal: Annotated[
        str | None, Option(metavar="MARK", help="The decimal mark: a point or a comma.")
    ] = None
    skip_lines: Annotated[
        str | None, Option(metavar="N,N,...", help="Lines to leave out, or 0 for none.")
    ] = None


def summary(matrix: "Matrix", known: int) -> str:
    n, d = matrix.values.shape
    notes = map(printable, matrix.notes)
    return " ".join([f"{n:,} x {d:,} matrix with {known:,} known entries.", *notes])
