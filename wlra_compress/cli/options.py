"""Arguments and flags that several commands share."""

from collections.abc import Collection
from dataclasses import Field, dataclass, fields, make_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from wlra_compress.options import SIZES, GatherOptions, Size, SolveOptions, option

VALUES: dict[str, Any] = {
    "": bool,
    "FOLDER": Path,
    "MEAN STD": tuple[float, float],
    "PATTERN": list[str],
    **dict.fromkeys(("N", "RANK", "EPOCHS", "PIXELS", "SEED"), int),
    **dict.fromkeys(("FACTOR", "SHARE", "RATE"), float),
    **dict.fromkeys(("NAME", "SIZE", "DROP", "N,...", "X,Y,...", "A,B,..."), str),
}
"""What the parser makes of each kind of value. `settings.py` checks it further."""


def flag(default: Any, usage: str, text: str) -> Any:
    """Declare a flag by its `usage`, such as "--rank N"."""
    name, _, metavar = usage.partition(" ")
    return Option(default, name, metavar=metavar or None, help=text)


def typed_fields(*groups: Any) -> list[Field[Any]]:
    """List the options among `groups` that are flags and recipe keys."""
    return [f for group in groups for f in fields(group) if f.metadata["typed"] is not None]


def flags(*groups: Any, without: Collection[str] = ()) -> Any:
    """Make a dataclass that holds a flag for each of the `typed_fields`."""
    declared = []
    for each in (each for each in typed_fields(*groups) if each.name not in without):
        name, typed = each.name.replace("_", "-"), each.metadata["typed"]
        usage = f"--{name} {typed}" if typed else f"--{name}/--no-{name}"
        kind = VALUES[typed] | None if each.default is None else VALUES[typed]
        text = each.metadata["doc"] + " Can be repeated." * (typed == "PATTERN")
        declared.append((each.name, kind, flag(each.default, usage, text)))
    return make_dataclass("Flags", declared, frozen=True)


Model = Annotated[
    str,
    Argument(
        metavar="SOURCE",
        help="A state dict or safetensors file, a folder that wlra saved,"
        " a Hugging Face name or folder, timm:NAME or torchvision:NAME.",
    ),
]
Latency = Annotated[
    bool, Option("--latency", help="Time the dense and the small model on one batch.")
]
DEBUG = flag(False, "--debug", "Show the traceback of an error.")


@dataclass(frozen=True)
class Printing:
    as_json: bool = flag(False, "--json", "Print only JSON on standard output.")
    debug: bool = DEBUG


@dataclass(frozen=True)
class Inputs:
    dataset: str = flag(
        ...,
        "--data NAME|FILE",
        "A table (CSV, TSV, Excel, JSON lines, Parquet), a text file, an .npz file, a folder of"
        " images, or digits, mnist, fashion_mnist, smallnorb or colorectal_histology.",
    )
    factory: str | None = flag(
        None,
        "--model MODULE:FACTORY",
        "Builds the architecture, if it is not a plain MLP: nets:MyNet, path/nets.py:build,"
        " timm:NAME or torchvision:NAME.",
    )
    length: int | None = flag(
        None, "--length N", "Tokens in a window, and the most in a line (256, if the model can)."
    )


@dataclass(frozen=True)
class Seed:
    seed: int = option(0, "The same seed gives the same result.", "SEED")


@dataclass(frozen=True)
class Feeding:
    """How to build a model and feed it."""

    activation: str = option(
        "relu",
        "In an MLP's weights file: relu, gelu, tanh, sigmoid, silu, elu or leaky_relu.",
        "NAME",
    )
    normalize: tuple[float, float] | None = option(
        None, "Give the model (x - MEAN) / STD, if it was trained so.", "MEAN STD"
    )
    mean: str | None = option(None, "The same with a mean for each column.", "X,Y,...")
    std: str | None = option(None, "The same with a deviation for each column.", "X,Y,...")
    text_columns: str | None = option(None, "A table's text, or its pair.", "A,B,...")
    feature_columns: str | None = option(None, "A table's features, in their order.", "A,B,...")
    label_column: str | None = option(None, "A table's label, or none.", "NAME")
    header: bool | None = option(None, "Whether the first row holds names, if guessed wrong.", "")
    data_dir: Path | None = option(None, "Read the named data set here, not online.", "FOLDER")
    encoding: str | None = option(None, "That of a text file, such as gbk.", "NAME")
    image_size: int | None = option(None, "Scale and crop images to this side.", "PIXELS")
    examples: int | None = option(
        None,
        "How many calibrate (10,000; for text, 64 windows or 1,000 lines).",
        "N",
    )
    batch_size: int | None = option(
        None, "Examples in a batch (128; for text, 4 windows or 16 lines).", "N"
    )
    device: str = option("cpu", "Where to work: cpu, cuda, cuda:1, mps.", "NAME")
    dtype: str = option(
        "auto",
        "What to compute in: float32, bfloat16 or float16. auto is the model's own, or float32"
        " on a CPU that is slow at that. The saved model keeps its own.",
        "NAME",
    )


@dataclass(frozen=True)
class Tuning:
    tune_epochs: int = option(0, "Epochs of tuning afterwards.", "EPOCHS")
    tune_lr: float | None = option(None, "The peak learning rate of tuning.", "RATE")


COMPRESSING = Size, GatherOptions, SolveOptions, Seed
Reading: Any = flags(Feeding)
Predicting: Any = flags(Feeding, without=["examples"])
DATA_DIR, HEADER, SEED = Reading.data_dir, Reading.header, flags(Seed).seed
Compressing: Any = flags(*COMPRESSING, Tuning)
Sweeping: Any = flags(*COMPRESSING, without=(*SIZES, "minimize", "method"))
