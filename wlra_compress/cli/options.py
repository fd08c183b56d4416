"""Arguments and flags that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def flag(default: Any, usage: str, text: str) -> Any:
    """Declare a flag by its `usage`, such as "--rank N"."""
    name, _, metavar = usage.partition(" ")
    return Option(default, name, metavar=metavar or None, help=text)


Model = Annotated[
    str,
    Argument(
        metavar="SOURCE",
        help="A state dict or safetensors file, a folder that wlra saved,"
        " a Hugging Face name or folder, timm:NAME or torchvision:NAME.",
    ),
]
DATA_DIR = flag(None, "--data-dir FOLDER", "Read the named data set here, and download nothing.")
LATENCY = flag(False, "--latency", "Time the dense and the small model on one batch.")
SEED = flag(0, "--seed N", "The same seed gives the same result.")
HEADER = flag(
    None, "--header/--no-header", "Whether the first row holds names, if the guess is wrong."
)
DEBUG = flag(False, "--debug", "Show the traceback of an error.")


@dataclass(frozen=True)
class Printing:
    as_json: bool = flag(False, "--json", "Print only JSON on standard output.")
    debug: bool = DEBUG


@dataclass(frozen=True)
class Reading:
    """The flags that say how to build a model and feed it."""

    dataset: str = flag(
        ...,
        "--data NAME|FILE",
        "A table (CSV, TSV, JSON lines, Parquet), a text file, an .npz file, a folder of images,"
        " or digits, mnist, fashion_mnist, smallnorb or colorectal_histology.",
    )
    factory: str | None = flag(
        None,
        "--model MODULE:FACTORY",
        "Builds the architecture, if it is not a plain MLP: nets:MyNet, path/nets.py:build,"
        " timm:NAME or torchvision:NAME.",
    )
    activation: str = flag(
        "relu",
        "--activation NAME",
        "Between the layers of an MLP's weights file:"
        " relu, gelu, tanh, sigmoid, silu, elu or leaky_relu.",
    )
    normalize: tuple[float, float] | None = flag(
        None, "--normalize MEAN STD", "Give the model (x - MEAN) / STD, if it was trained so."
    )
    text_columns: str | None = flag(None, "--text-columns A[,B]", "A table's text, or its pair.")
    feature_columns: str | None = flag(
        None, "--feature-columns A,B,...", "A table's features, in the model's order."
    )
    label_column: str | None = flag(None, "--label-column NAME", "A table's label, or none.")
    header: bool | None = HEADER
    encoding: str | None = flag(None, "--encoding NAME", "That of a text file, such as gbk.")
    image_size: int | None = flag(None, "--image-size N", "Scale and crop images to this side.")
    data_dir: Path | None = DATA_DIR
    examples: int | None = flag(
        None,
        "--examples N",
        "How many examples calibrate (10,000). For text, the most in any split"
        " (64 windows or 1,000 lines).",
    )
    length: int | None = flag(
        None, "--length N", "Tokens in a window, and the most in a line (256, if the model can)."
    )
    batch_size: int | None = flag(
        None, "--batch-size N", "Examples in a batch (128; for text, 4 windows or 16 lines)."
    )
    device: str = flag("cpu", "--device NAME", "Where to work: cpu, cuda, cuda:1, mps.")
    dtype: str = flag(
        "auto",
        "--dtype NAME",
        "What to compute in: float32, bfloat16 or float16. auto is the model's own, or float32"
        " on a CPU that is slow at that. The saved model keeps its own.",
    )


@dataclass(frozen=True)
class Shrinking:
    """The flags of the commands that compress."""

    bits: str | None = flag(
        None, "--bits N,...", "Round to this width. A byte budget takes several."
    )
    distill_epochs: int | None = flag(
        None,
        "--distill-epochs N",
        "Passes that match rounded layers to the dense model. 0 is none.",
    )
    refit: bool = flag(
        True, "--refit/--no-refit", "Refit each layer to the compressed ones before it."
    )
    multiple: int = flag(1, "--multiple N", "Make each rank a multiple of this.")
    targets: list[str] | None = flag(
        None,
        "--targets PATTERN",
        "Compress these layers: a name, a glob or re:PATTERN. Can be repeated."
        " The default is all but the output layer, or all under a byte budget.",
    )
    ignore: list[str] | None = flag(
        None, "--ignore PATTERN", "Leave these layers dense. Can be repeated."
    )
    max_memory: str | None = flag(
        None, "--max-memory SIZE", "The most that statistics may take at once, such as 2GB."
    )
    seed: int = SEED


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
