"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def _flag(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text)


Model = Annotated[
    str,
    Argument(
        metavar="SOURCE",
        help="A state dict or safetensors file, a folder that wlra saved,"
        " or a Hugging Face name or folder.",
    ),
]
Data = Annotated[
    str,
    _flag(
        "--data",
        "NAME|FILE",
        "digits, mnist, fashion_mnist, smallnorb, colorectal_histology or an .npz file."
        " For a Hugging Face model, a text, .tsv or .csv file.",
    ),
]
DataDir = Annotated[
    Path | None,
    _flag("--data-dir", "FOLDER", "Read the named data set from here, and download nothing."),
]
Factory = Annotated[
    str | None,
    _flag(
        "--model",
        "MODULE:FACTORY",
        "Builds the architecture, if it is not a plain MLP: nets:MyNet or path/nets.py:build.",
    ),
]
Activation = Annotated[
    str,
    _flag(
        "--activation",
        "NAME",
        "Between the layers of an MLP's weights file:"
        " relu, gelu, tanh, sigmoid, silu, elu or leaky_relu.",
    ),
]
Normalize = Annotated[
    tuple[float, float] | None,
    _flag("--normalize", "MEAN STD", "Give the model (x - MEAN) / STD, if it was trained so."),
]
Examples = Annotated[
    int | None,
    _flag(
        "--examples",
        "N",
        "How many examples calibrate (10,000). For text, the most in any split"
        " (64 windows or 1,000 lines).",
    ),
]
Length = Annotated[
    int | None,
    _flag("--length", "N", "Tokens in a window, and the most in a line (256, if the model can)."),
]
BatchSize = Annotated[
    int | None,
    _flag("--batch-size", "N", "Examples in a batch (128; for text, 4 windows or 16 lines)."),
]
Multiple = Annotated[int, _flag("--multiple", "N", "Make each rank a multiple of this.")]
Targets = Annotated[
    list[str] | None,
    _flag(
        "--targets",
        "PATTERN",
        "Compress these layers: a name, a glob or re:PATTERN. Can be repeated."
        " The default is all but the output layer.",
    ),
]
Ignore = Annotated[
    list[str] | None, _flag("--ignore", "PATTERN", "Leave these layers dense. Can be repeated.")
]
MaxMemory = Annotated[
    str | None,
    _flag("--max-memory", "SIZE", "The most that statistics may take at once, such as 2GB."),
]
Device = Annotated[str, _flag("--device", "NAME", "Where to work: cpu, cuda, cuda:1, mps.")]
Seed = Annotated[int, _flag("--seed", "N", "The same seed gives the same result.")]
Latency = Annotated[
    bool, Option("--latency", help="Time the dense and the small model on one batch.")
]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else, on standard output.")]
Debug = Annotated[bool, Option("--debug", help="Show the traceback of an error.")]
