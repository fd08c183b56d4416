"""The commands. Each imports its job only when it runs, so that help does not wait for torch."""

import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from wlra_compress.cli import options
from wlra_compress.cli.options import flag
from wlra_compress.errors import OutputChangeWarning
from wlra_compress.options import flattened
from wlra_compress.text import printable
from wlra_compress.version import __version__

if TYPE_CHECKING:
    from wlra_compress.cli.jobs.outcome import Outcome
    from wlra_compress.cli.readers.models import Source
    from wlra_compress.cli.settings import Settings

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def command(job: Callable[..., "Outcome | None"]) -> None:
    """Add a command that prints what `job` returns, as text or with --json."""

    @wraps(job, assigned=("__name__", "__doc__"))
    def respond(printing: options.Printing, **given: Any) -> None:
        given = {k: v.expanduser() if isinstance(v, Path) else v for k, v in given.items()}
        # What the user's own model prints must not end up in the JSON.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            # The report has this one.
            warnings.simplefilter("ignore", OutputChangeWarning)
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {printable(text)}")
            try:
                outcome = job(**given)
            except KeyboardInterrupt as stop:
                print("\nStopped.", *getattr(stop, "__notes__", ()))
                raise
        if outcome is not None:
            print(outcome.to_json() if printing.as_json else outcome)
            if outcome.failed:
                raise typer.Exit(1)

    printing = Parameter("printing", Parameter.KEYWORD_ONLY, annotation=options.Printing)
    respond.__signature__ = Signature([*signature(job).parameters.values(), printing])  # type: ignore[attr-defined]
    app.command()(flattened(respond))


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
def compress(
    context: typer.Context,
    source: options.Model,
    compressing: options.Compressing,
    inputs: options.Inputs,
    reading: options.Reading,
    out: Path = flag(Path("runs/compressed"), "--out FOLDER", "For the model and report."),
    latency: bool = options.LATENCY,
    stream: bool | None = flag(
        None,
        "--stream/--no-stream",
        "Read a Hugging Face model a block at a time, and go on after a kill."
        "  [default: if it would not fit in memory]",
    ),
) -> "Outcome | None":
    """Compress a trained model, and save it.

    It prints size and quality before and after. Give exactly one size, or --bits alone.
    --max-drop 1% is one point of accuracy on held-out training data.

    \b
    wlra compress mlp.pt --data mnist --rank 10 --tune-epochs 1
    wlra compress cnn.pt --model nets:Net --data images.npz --max-drop 1%
    wlra compress timm:resnet18 --data photos/ --shrink 8
    wlra compress distilbert/distilgpt2 --data book.txt --shrink 8
    wlra compress big-llama/ --data book.txt --shrink 4 --stream
    """
    from wlra_compress.cli.jobs.compress import compress_source

    return compress_source(*_inputs(context), out, latency, stream)


@command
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
        None, "--method NAME,...", "Methods of compress.  [default: all the data allows]"
    ),
    out: Path = flag(
        Path("runs/sweep"), "--out FOLDER", "For sweep.html, sweep.csv and sweep.png."
    ),
    *,
    inputs: options.Inputs,
    reading: options.Reading,
    sweeping: options.Sweeping,
) -> "Outcome":
    """Tabulate and plot quality against size for each method.

    \b
    wlra sweep runs/demo/dense --data digits
    wlra sweep mlp.pt --data mnist --rank 5,10,20 --method auto,svd
    wlra sweep mlp.pt --data mnist --shrink 25,50,100 --method auto
    """
    from wlra_compress.cli.jobs.sweep import sweep_source

    sizes = {"keep": _items(shares), "rank": _items(ranks), "shrink": _items(factors)}
    return sweep_source(*_inputs(context), _items(methods), sizes, out)


@command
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
    inputs: options.Inputs,
    reading: options.Reading,
) -> "Outcome":
    """Measure a model's size, quality and speed.

    \b
    wlra evaluate runs/demo --data digits
    wlra evaluate runs/compressed --data unseen.txt --all
    """
    from wlra_compress.cli.jobs.evaluate import evaluate_source

    return evaluate_source(*_inputs(context), original, everything, latency, onnx_file)


@command
def export(
    context: typer.Context,
    source: options.Model,
    out: Path = flag(Path("model.onnx"), "--out FILE", "The ONNX file to write."),
    int8: bool = flag(
        True, "--int8/--no-int8", "Let packed products quantize their inputs to 8 bits."
    ),
    *,
    inputs: options.Inputs,
    reading: options.Reading,
) -> "Outcome":
    """Write an ONNX file in which quantized weights stay packed.

    The file is checked against the model on one batch of the data.

    \b
    wlra export runs/demo --data digits --out digits.onnx
    """
    from wlra_compress.cli.jobs.export import export_source

    return export_source(*_inputs(context), out, int8)


@command
def inspect(
    folder: Annotated[Path, Argument(metavar="PATH", help="A weights file, or a saved folder.")],
) -> "Outcome":
    """List a model's layers, and where its bytes are.

    \b
    wlra inspect runs/demo
    wlra inspect weights.pt
    """
    from wlra_compress.cli.jobs.inspect import inspect_path

    return inspect_path(folder)


@command
def check_device(
    device: Annotated[str, Argument(metavar="DEVICE", help="cuda, cuda:1, mps or another.")],
    width: int = flag(512, "--width N", "That of the random models and matrices."),
) -> "Outcome":
    """Check and time every public call on a device, against the CPU.

    \b
    wlra check-device cuda
    """
    from wlra_compress.cli.jobs.devices import check_device

    return check_device(device, width)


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
    from wlra_compress.cli.readers.matrix_files import MatrixFiles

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
    from wlra_compress.cli.readers.matrix_files import MatrixFiles

    files = MatrixFiles(data, **vars(weighing))
    return complete_files(files, out, rank, seed=seed)


def _inputs(context: typer.Context) -> tuple["Source", "Settings"]:
    """Gather the command's parameters that name the model, and those that are settings."""
    from wlra_compress.cli.readers.models import Source
    from wlra_compress.cli.settings import Settings

    given: dict[str, Any] = {key: v for key, v in context.params.items() if v not in (None, ())}
    source = Source(given["source"], given.get("factory"), given.get("length"))
    return source, Settings.checked({k: v for k, v in given.items() if k in Settings.model_fields})


def _items(lists: list[str] | None) -> list[str]:
    return [item.strip() for text in lists or [] for item in text.split(",")]
