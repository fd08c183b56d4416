"""Arguments and flags that several commands share."""

from collections.abc import Collection
from dataclasses import Field, dataclass, make_dataclass
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Argument, Option

from wlra_compress.options import flag_fields
from wlra_compress.tasks.options import InputOptions

if TYPE_CHECKING:
    from wlra_compress.tasks.readers.models import NamedModel
    from wlra_compress.tasks.settings import Settings

ModelArgument = Annotated[
    str,
    Argument(
        metavar="SOURCE",
        help="A state dict or safetensors file, a folder that wlra saved,"
        " a Hugging Face name or folder, timm:NAME or torchvision:NAME.",
    ),
]
LatencyFlag = Annotated[
    bool, Option("--latency", help="Time the dense and the small model on one batch.")
]
DebugFlag = Annotated[bool, Option("--debug", help="Show the traceback of an error.")]
_KINDS_OF_DATA = (
    "A table (CSV, TSV, Excel, JSON lines, Parquet), a text file, an .npz file, a folder of images"
    " or sound files, or digits, mnist, fashion_mnist, smallnorb or colorectal_histology."
)


@dataclass(frozen=True)
class OutputFlags:
    as_json: Annotated[bool, Option("--json", help="Print only JSON on standard output.")] = False
    debug: DebugFlag = False


@dataclass(frozen=True)
class DataFlags:
    dataset: Annotated[str, Option("--data", metavar="NAME|FILE", help=_KINDS_OF_DATA)]
    factory: Annotated[
        str | None,
        Option(
            "--model",
            metavar="MODULE:FACTORY",
            help="Builds the architecture, if it is not a plain MLP: nets:MyNet,"
            " path/nets.py:build, timm:NAME or torchvision:NAME.",
        ),
    ] = None
    length: Annotated[
        int | None,
        Option(
            metavar="N", help="Tokens in a window, and the most in a line (256, if the model can)."
        ),
    ] = None


@dataclass(frozen=True)
class OptionalDataFlags(DataFlags):
    """For the commands in which a language model can sample its own text."""

    dataset: Annotated[
        str,
        Option(
            "--data",
            metavar="NAME|FILE",
            show_default=False,
            help=f"{_KINDS_OF_DATA} A causal language model needs none.",
        ),
    ] = ""


def flags(*groups: type, without: Collection[str] = (), defaults: bool = True) -> Any:
    """Make a dataclass with a flag for each option of `groups` that has a flag type.

    Without `defaults`, a flag that is not given is None, so that it leaves a recipe's key alone.
    """
    chosen = [each for each in flag_fields(*groups) if each.name not in without]
    declared = [
        (each.name, _annotation(each), each.default if defaults else None) for each in chosen
    ]
    return make_dataclass("Flags", declared, frozen=True)


def _annotation(declared: Field[Any]) -> Any:
    *_, usage = get_args(declared.metadata["flag_type"])
    text = declared.metadata["doc"]
    if usage.parsed_as == list[str]:
        text += " Can be repeated."
    flag = f"--{declared.name.replace('_', '-')}"
    names = flag if usage.metavar else f"{flag}/--no-{flag[2:]}"
    return Annotated[usage.parsed_as | None, Option(names, metavar=usage.metavar, help=text)]


# mypy takes a class that is made at run time as an annotation only if it is declared as Any.
InputFlags: Any = flags(InputOptions)


def given(*groups: Any) -> dict[str, Any]:
    """Return the flags of `groups` that have a value."""
    return {key: v for group in groups for key, v in vars(group).items() if v not in (None, [])}


def source_and_settings(
    name: str, inputs: DataFlags, *groups: Any
) -> tuple["NamedModel", "Settings"]:
    """Return where the model `name` is, and the checked values of the flags in `groups`."""
    from wlra_compress.tasks.readers.models import NamedModel
    from wlra_compress.tasks.settings import Settings

    settings = Settings.checked({"dataset": inputs.dataset, **given(*groups)})
    return NamedModel(name, inputs.factory, inputs.length), settings
