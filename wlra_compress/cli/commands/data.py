"""The commands that begin with data: recipes, predictions, and fits to a table of numbers."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument

from wlra_compress.cli import options
from wlra_compress.cli.commands.application import command, source_and_settings
from wlra_compress.cli.options import flag

if TYPE_CHECKING:
    from wlra_compress.cli.jobs.outcome import Outcome


@command
def run(
    recipe: Annotated[
        str,
        Argument(
            metavar="RECIPE",
            help="demo, digits, mnist, fashion_mnist, fashion_mnist_qat, smallnorb,"
            " colorectal_histology or a YAML file. Or your data: a table, an .npz file or a"
            " folder of images.",
        ),
    ],
    overrides: list[str] | None = flag(
        None,
        "--set KEY=VALUE",
        "Change a key, such as method, shrink, rank, keep, max_drop, hidden, epochs, tune_epochs,"
        " compress_epoch, checkpoint, device or seed. Can be repeated.",
    ),
    data_dir: Path | None = options.DATA_DIR,
    out: Path | None = flag(
        None, "--out FOLDER", "For the model, report and plot.  [default: runs/RECIPE]"
    ),
    latency: bool = options.LATENCY,
) -> "Outcome":
    """Train an MLP, compress and tune it, and compare with SVD.

    \b
    wlra run demo
    wlra run table.csv --set label_column=species
    wlra run mnist --set method=svd_w --set "hidden=[512, 256]"
    """
    from wlra_compress.cli.jobs.run import run_recipe

    changes = [*(overrides or []), *([f"data_dir={data_dir.absolute()}"] if data_dir else [])]
    return run_recipe(recipe, changes, out, latency)


@command
def predict(
    context: typer.Context,
    source: options.Model,
    out: Path = flag(
        Path("predictions.csv"), "--out FILE", "A .csv, .tsv, .xlsx, .jsonl or .parquet file."
    ),
    raw: bool = flag(False, "--raw", "Write the model's outputs as they are."),
    *,
    inputs: options.Inputs,
    reading: options.Predicting,
) -> "Outcome":
    """Write new rows, pictures or texts with a model's prediction for each.

    The data is prepared as the model's own was, and needs no labels.

    \b
    wlra predict runs/table --data new.csv --out answers.csv
    wlra predict runs/compressed --data photos/
    """
    from wlra_compress.cli.jobs.predict import predict_file

    return predict_file(*source_and_settings(context), out, raw)


@command
def approximate(
    data: options.Table,
    rank: int = flag(..., "--rank N", "The rank of the fit."),
    method: str = flag("auto", "--method NAME", "auto, varpro, als or em."),
    ridge: float | None = flag(None, "--ridge PENALTY", "Keeps the factors small."),
    seed: int = options.SEED,
    out: Path = flag(Path("runs/factors"), "--out FOLDER", "For left.csv and right.csv."),
    *,
    weighing: options.Weighing,
) -> "Outcome":
    """Fit a table of numbers at a low rank, and write its factors.

    \b
    wlra approximate data.csv --uncertainty errors.csv --rank 5
    """
    from wlra_compress.cli.jobs.matrices import approximate_files
    from wlra_compress.tasks.readers.matrix_files import MatrixFiles

    files, given = MatrixFiles(data, **vars(weighing)), {"method": method, "ridge": ridge}
    return approximate_files(files, out, rank, seed=seed, **given)


@command
def complete(
    data: options.Table,
    rank: int | None = flag(None, "--rank N", "By default, the best on held-out entries."),
    seed: int = options.SEED,
    out: Path | None = flag(None, "--out FILE", "CSV, .npy or .mat.  [default: NAME_filled]"),
    *,
    weighing: options.Weighing,
) -> "Outcome":
    """Fill in the missing entries of a table of numbers.

    \b
    wlra complete data.csv
    """
    from wlra_compress.cli.jobs.matrices import complete_files
    from wlra_compress.tasks.readers.matrix_files import MatrixFiles

    files = MatrixFiles(data, **vars(weighing))
    return complete_files(files, out, rank, seed=seed)
