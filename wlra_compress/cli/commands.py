"""The commands. Each imports its job only when it runs, so that help does not wait for torch."""

import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from wlra_compress.cli import options
from wlra_compress.cli.options import flag
from wlra_compress.errors import OutputChangeWarning
from wlra_compress.options import flattened
from wlra_compress.tables import printable
from wlra_compress.version import __version__

if TYPE_CHECKING:
    from wlra_compress.recipe.jobs.outcome import Outcome
    from wlra_compress.recipe.models import Source
    from wlra_compress.recipe.settings import Settings

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_METHODS = "auto, kfac, whiten, svd_w, fwsvd or svd"


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def wlra(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    debug: bool = options.DEBUG,
) -> None:
    """Make trained PyTorch models smaller by weighted low-rank approximation.

    To see it work, with no download: wlra run demo
    """


@app.command()
@flattened
def run(
    recipe: Annotated[
        str,
        Argument(
            metavar="RECIPE",
            help="demo, digits, mnist, fashion_mnist, smallnorb, colorectal_histology or a YAML"
            " file. Or your data: a table, an .npz file or a folder of images.",
        ),
    ],
    overrides: list[str] | None = flag(
        None,
        "--set KEY=VALUE",
        "Change a key, such as method, shrink, rank, keep, max_drop, hidden, epochs, tune_epochs,"
        " checkpoint, device or seed. Can be repeated.",
    ),
    data_dir: Path | None = options.DATA_DIR,
    out: Path | None = flag(
        None, "--out FOLDER", "For the model, report and plot.  [default: runs/RECIPE]"
    ),
    latency: bool = options.LATENCY,
    *,
    printing: options.Printing,
) -> None:
    """Train an MLP, compress and tune it, and compare with SVD.

    \b
    wlra run demo
    wlra run table.csv --set label_column=species
    wlra run mnist --set method=svd_w --set "hidden=[512, 256]"
    """
    from wlra_compress.recipe.jobs.run import run_recipe

    changes = list(overrides or [])
    if data_dir is not None:
        changes.append(f"data_dir={data_dir.expanduser().absolute()}")
    _respond(lambda: run_recipe(recipe, changes, out and out.expanduser(), latency), printing)


@app.command()
@flattened
def compress(
    context: typer.Context,
    source: options.Model,
    shrink: float | None = flag(None, "--shrink FACTOR", "Size: this many times fewer bytes."),
    max_bytes: str | None = flag(None, "--max-bytes SIZE", "Size: the most bytes, such as 20MB."),
    rank: int | None = flag(None, "--rank N", "Size: the rank of each layer."),
    keep: float | None = flag(
        None, "--keep SHARE", "Size: the share of the targeted weights to keep, as 0.25."
    ),
    keep_flops: float | None = flag(
        None,
        "--keep-flops SHARE",
        "Size: the share of the whole model's multiply-adds to keep. It can join a size in bytes.",
    ),
    max_parameters: int | None = flag(
        None, "--max-parameters N", "Size: the most numbers in the whole model."
    ),
    max_drop: str | None = flag(
        None,
        "--max-drop DROP",
        "Size: the smallest that loses at most this on held-out training data."
        " 1% is one point of accuracy.",
    ),
    minimize: str = flag("parameters", "--minimize WHAT", "For --max-drop: parameters or bytes."),
    method: str = flag("auto", "--method NAME", f"{_METHODS}."),
    tune_epochs: int = flag(0, "--tune-epochs N", "Epochs of tuning afterwards."),
    tune_lr: float | None = flag(None, "--tune-lr RATE", "The peak learning rate of tuning."),
    out: Path = flag(Path("runs/compressed"), "--out FOLDER", "For the model and report."),
    latency: bool = options.LATENCY,
    *,
    reading: options.Reading,
    shrinking: options.Shrinking,
    printing: options.Printing,
) -> None:
    """Compress a trained model, and save it.

    It prints size and quality before and after. Give exactly one size, or --bits alone.

    \b
    wlra compress mlp.pt --data mnist --rank 10 --tune-epochs 1
    wlra compress cnn.pt --model nets:Net --data images.npz --max-drop 1%
    wlra compress timm:resnet18 --data photos/ --shrink 8
    wlra compress distilbert/distilgpt2 --data book.txt --shrink 8
    """
    from wlra_compress.recipe.jobs.compress import compress_source

    _respond(lambda: compress_source(*_inputs(context), out.expanduser(), latency), printing)


@app.command()
@flattened
def sweep(
    context: typer.Context,
    source: options.Model,
    shares: list[str] | None = flag(
        None,
        "--keep SHARE,...",
        "Shares of the targeted weights to keep.  [default: 0.05,0.1,0.2,0.3,0.5]",
    ),
    ranks: list[str] | None = flag(None, "--rank N,...", "Ranks, in place of --keep."),
    factors: list[str] | None = flag(
        None, "--shrink FACTOR,...", "Byte budgets, in place of --keep."
    ),
    methods: list[str] | None = flag(
        None, "--method NAME,...", f"{_METHODS}.  [default: all the data allows]"
    ),
    out: Path = flag(
        Path("runs/sweep"), "--out FOLDER", "For sweep.html, sweep.csv and sweep.png."
    ),
    *,
    reading: options.Reading,
    shrinking: options.Shrinking,
    printing: options.Printing,
) -> None:
    """Tabulate and plot quality against size for each method.

    \b
    wlra sweep runs/demo/dense --data digits
    wlra sweep mlp.pt --data mnist --rank 5,10,20 --method auto,svd
    wlra sweep mlp.pt --data mnist --shrink 25,50,100 --method auto
    """
    from wlra_compress.recipe.jobs.sweep import sweep_source

    sizes = {"keep": _items(shares), "rank": _items(ranks), "shrink": _items(factors)}
    _respond(
        lambda: sweep_source(*_inputs(context), _items(methods), sizes, out.expanduser()), printing
    )


@app.command()
@flattened
def evaluate(
    context: typer.Context,
    source: options.Model,
    everything: bool = flag(
        False, "--all", "Measure on all of the data, not only on its test split."
    ),
    original: str | None = flag(
        None, "--original SOURCE", "The dense model, to compare with. Unlabelled data needs it."
    ),
    latency: bool = flag(
        True, "--latency/--no-latency", "Time one batch, also on the fastest kernels."
    ),
    onnx_file: Path | None = flag(None, "--onnx FILE", "Also time this export of the model."),
    *,
    printing: options.Printing,
    reading: options.Reading,
) -> None:
    """Measure a model's size, quality and speed.

    \b
    wlra evaluate runs/demo --data digits
    wlra evaluate runs/compressed --data unseen.txt --all
    """
    from wlra_compress.recipe.jobs.evaluate import evaluate_source

    timing = latency, onnx_file and onnx_file.expanduser()
    _respond(lambda: evaluate_source(*_inputs(context), original, everything, *timing), printing)


@app.command()
@flattened
def export(
    context: typer.Context,
    source: options.Model,
    out: Path = flag(Path("model.onnx"), "--out FILE", "The ONNX file to write."),
    int8: bool = flag(
        True, "--int8/--no-int8", "Let packed products round their inputs to 8 bits."
    ),
    *,
    printing: options.Printing,
    reading: options.Reading,
) -> None:
    """Write an ONNX file in which rounded weights stay packed.

    The file is checked against the model on one batch of the data.

    \b
    wlra export runs/demo --data digits --out digits.onnx
    """
    from wlra_compress.recipe.jobs.export import export_source

    _respond(lambda: export_source(*_inputs(context), out.expanduser(), int8), printing)


@app.command()
@flattened
def inspect(
    folder: Annotated[Path, Argument(metavar="PATH", help="A weights file, or a saved folder.")],
    *,
    printing: options.Printing,
) -> None:
    """List a model's layers, and where its bytes are.

    \b
    wlra inspect runs/demo
    wlra inspect weights.pt
    """
    from wlra_compress.recipe.jobs.inspect import inspect_path

    _respond(lambda: inspect_path(folder.expanduser()), printing)


@app.command()
@flattened
def approximate(
    data: options.Table,
    rank: int = flag(..., "--rank N", "The rank of the fit."),
    method: str = flag("auto", "--method NAME", "auto, varpro, als or em."),
    ridge: float | None = flag(None, "--ridge PENALTY", "Keeps the factors small."),
    seed: int = options.SEED,
    out: Path = flag(Path("runs/factors"), "--out FOLDER", "For left.csv and right.csv."),
    *,
    weighing: options.Weighing,
    printing: options.Printing,
) -> None:
    """Fit a table of numbers at a low rank, and write its factors.

    \b
    wlra approximate data.csv --uncertainty errors.csv --rank 5
    """
    from wlra_compress.recipe.jobs.matrices import approximate_files
    from wlra_compress.recipe.matrix_files import MatrixFiles

    files, given = MatrixFiles(data, **vars(weighing)), {"method": method, "ridge": ridge}
    _respond(lambda: approximate_files(files, out.expanduser(), rank, seed=seed, **given), printing)


@app.command()
@flattened
def complete(
    data: options.Table,
    rank: int | None = flag(None, "--rank N", "By default, the best on held-out entries."),
    seed: int = options.SEED,
    out: Path | None = flag(None, "--out FILE", "CSV, .npy or .mat.  [default: NAME_filled]"),
    *,
    weighing: options.Weighing,
    printing: options.Printing,
) -> None:
    """Fill in the missing entries of a table of numbers.

    \b
    wlra complete data.csv
    """
    from wlra_compress.recipe.jobs.matrices import complete_files
    from wlra_compress.recipe.matrix_files import MatrixFiles

    files = MatrixFiles(data, **vars(weighing))
    _respond(lambda: complete_files(files, out and out.expanduser(), rank, seed=seed), printing)


def _inputs(context: typer.Context) -> tuple["Source", "Settings"]:
    """Gather the command's parameters that name the model, and those that are settings."""
    from wlra_compress.recipe.models import Source
    from wlra_compress.recipe.settings import Settings

    given: dict[str, Any] = {key: v for key, v in context.params.items() if v not in (None, ())}
    source = Source(given["source"], given.get("factory"), given.get("length"))
    return source, Settings.checked({k: v for k, v in given.items() if k in Settings.model_fields})


def _items(lists: list[str] | None) -> list[str]:
    return [item.strip() for text in lists or [] for item in text.split(",")]


def _respond(job: Callable[[], "Outcome"], printing: options.Printing) -> None:
    # What the user's own model prints must not end up in the JSON.
    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        # The report has this one.
        warnings.simplefilter("ignore", OutputChangeWarning)
        warnings.showwarning = lambda text, *_, **__: print(f"Warning: {printable(text)}")
        outcome = job()
    print(outcome.to_json() if printing.as_json else outcome)
