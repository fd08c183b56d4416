"""The commands that compress a trained model, and look into one."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument

from wlra_compress.cli import options
from wlra_compress.cli.commands.application import command, items, source_and_settings
from wlra_compress.cli.options import flag

if TYPE_CHECKING:
    from wlra_compress.cli.jobs.outcome import Outcome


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

    return compress_source(*source_and_settings(context), out, latency, stream)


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

    sizes = {"keep": items(shares), "rank": items(ranks), "shrink": items(factors)}
    return sweep_source(*source_and_settings(context), items(methods), sizes, out)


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
