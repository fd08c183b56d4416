"""The types of the values that flags and recipe keys take. pydantic checks each value."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt


@dataclass(frozen=True)
class Usage:
    """How a value is written on the command line."""

    metavar: str | None
    """Its placeholder in the help. A switch has none."""
    parsed_as: type = str
    """The type that the command line's parser gives to pydantic."""


def _numbers(value: Any) -> Any:
    """Split a list of numbers, also as Python or NumPy prints one."""
    return value.strip("[]() ").replace(",", " ").split() if isinstance(value, str) else value


AS_LIST = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
AT_COMMAS = BeforeValidator(lambda value: value.split(",") if isinstance(value, str) else value)

Switch = Annotated[bool, Usage(None, bool)]
Name = Annotated[str, Usage("NAME")]
Folder = Annotated[Path, Usage("FOLDER", Path)]
ByteCount = Annotated[str, Usage("SIZE")]
Count = Annotated[PositiveInt, Usage("N", int)]
Epochs = Annotated[NonNegativeInt, Usage("EPOCHS", int)]
Pixels = Annotated[int, Field(ge=1, le=4096), Usage("PIXELS", int)]
Seed = Annotated[int, Field(ge=0, lt=2**63), Usage("SEED", int)]
Rank = Annotated[PositiveInt | dict[str, PositiveInt], Usage("RANK", int)]
Factor = Annotated[float, Usage("FACTOR", float)]
Share = Annotated[float, Usage("SHARE", float)]
LearningRate = Annotated[PositiveFloat, Usage("RATE", float)]
Drop = Annotated[float | Annotated[str, Field(pattern=r"^\d*\.?\d+ ?%$")], Usage("DROP")]
MeanAndStd = Annotated[tuple[float, PositiveFloat], Usage("MEAN STD", tuple[float, float])]
PatternList = Annotated[list[str], AS_LIST, Usage("PATTERN", list[str])]
Integers = Annotated[list[int], AT_COMMAS, Usage("N,...")]
Numbers = Annotated[list[float], BeforeValidator(_numbers), Usage("X,Y,...")]
DecimalMark = Annotated[Literal[".", ","], Usage("MARK")]
Lines = Annotated[list[NonNegativeInt], BeforeValidator(_numbers), Usage("N,N,...")]
Names = Annotated[list[str], AT_COMMAS, Usage("A,B,...")]
