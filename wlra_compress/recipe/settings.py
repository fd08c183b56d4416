"""What flags and config keys can say, checked before any work."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)

from wlra_compress.calibration.memory import memory_limit
from wlra_compress.errors import Error, suggest, wrap_errors
from wlra_compress.planning.methods import METHODS
from wlra_compress.planning.size import SIZES, Size
from wlra_compress.recipe.dtypes import DTYPES
from wlra_compress.recipe.mlp import ACTIVATIONS
from wlra_compress.recipe.names import choose
from wlra_compress.recipe.preprocessing import Side
from wlra_compress.recipe.tabular.columns import Choices

MAX_LAYERS = 100

_AS_LIST = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Patterns = Annotated[list[str], _AS_LIST]
_SPLIT = BeforeValidator(lambda value: value.split(",") if isinstance(value, str) else value)
Bits = Annotated[list[int], _SPLIT]
Names = Annotated[list[str], _SPLIT]
Percentage = Annotated[str, Field(pattern=r"^\d*\.?\d+ ?%$")]
Rival = Literal["svd", "plain_svd", "plain_rounding"]
Widths = Annotated[list[PositiveInt], _AS_LIST]


class Settings(BaseModel):
    """How to build, feed and compress a model. None leaves the choice to the kind of data."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    dataset: str
    data_dir: Path | None = None
    normalize: tuple[float, PositiveFloat] | None = None
    activation: str = "relu"
    examples: PositiveInt | None = None
    batch_size: PositiveInt | None = None
    text_columns: Names | None = None
    feature_columns: Names | None = None
    label_column: str | None = None
    header: bool | None = None
    encoding: str | None = None
    image_size: Side | None = None

    method: str = "auto"
    rank: PositiveInt | dict[str, PositiveInt] | None = None
    keep: float | None = None
    keep_flops: float | None = None
    max_parameters: PositiveInt | None = None
    max_drop: float | Percentage | None = None
    shrink: float | None = None
    max_bytes: str | None = None
    bits: Bits | None = None
    minimize: str = "parameters"
    distill_epochs: NonNegativeInt | None = None
    refit: bool = True
    multiple: PositiveInt = 1
    targets: Patterns | None = None
    ignore: Patterns | None = None
    max_memory: str | None = None

    tune_epochs: NonNegativeInt = 0
    tune_lr: PositiveFloat | None = None
    device: str = "cpu"
    dtype: str = "auto"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """Return the settings, or an `Error` about the first bad value."""
        cls.check_keys(values)
        try:
            return cls.model_validate(values)
        except ValidationError as cause:
            problem = cause.errors()[0]
            key = str(problem["loc"][0])
            if key not in values:
                raise Error(f"The key {key!r} is missing. Add it to the recipe.") from cause
            raise Error(f"{key}={values[key]!r:.80} is not valid. {problem['msg']}.") from cause

    @classmethod
    def check_keys(cls, keys: Iterable[str]) -> None:
        for key in keys:
            if key not in cls.model_fields:
                raise Error(
                    f"The key {key!r:.80} is unknown.{suggest(key.lower(), cls.model_fields)}"
                    f" The keys are: {', '.join(cls.model_fields)}."
                )

    def size(self) -> dict[str, Any]:
        """Check the size, and return the arguments of `compress` for it, all but `multiple`."""
        keys, fields = (*SIZES, "bits", "minimize", "distill_epochs"), type(self).model_fields
        given = {key: value for key in keys if (value := getattr(self, key)) != fields[key].default}
        if isinstance(self.max_drop, str):
            given["max_drop"] = float(self.max_drop[:-1]) / 100
        Size(**given, multiple=self.multiple).check()
        return given

    def choices(self) -> Choices:
        return Choices(**{name: getattr(self, name) for name in Choices.__dataclass_fields__})

    @property
    def rounds(self) -> bool:
        """Whether weights are rounded, so that sizes are best told in bytes."""
        return Size(self.shrink, self.max_bytes, self.bits, minimize=self.minimize).rounds

    @field_validator("method")
    @classmethod
    def _known_method(cls, method: str) -> str:
        return choose("method", method, METHODS)

    @field_validator("activation")
    @classmethod
    def _known_activation(cls, activation: str) -> str:
        return choose("activation", activation, ACTIVATIONS)

    @field_validator("dtype")
    @classmethod
    def _known_dtype(cls, dtype: str) -> str:
        return choose("dtype", dtype, DTYPES)

    @field_validator("data_dir")
    @classmethod
    def _folder(cls, folder: Path | None) -> Path | None:
        if folder is not None and not folder.expanduser().is_dir():
            raise Error(f"The data folder {folder} does not exist. Check the path.")
        return folder

    @model_validator(mode="after")
    def _machine_can_do_it(self) -> Self:
        with wrap_errors(f"device={self.device!r} cannot be used", "Try cpu, cuda, cuda:1 or mps."):
            torch.zeros(1, device=self.device).item()
        memory_limit(self.max_memory, torch.device(self.device))
        return self


class Recipe(Settings):
    """Settings, and the MLP to train. With a `checkpoint`, nothing is trained."""

    checkpoint: Path | None = None
    hidden: Widths = Field(default=[128], min_length=1, max_length=MAX_LAYERS)
    epochs: PositiveInt = 5
    lr: PositiveFloat = 1e-3
    compare: Annotated[list[Rival], _SPLIT] = ["svd"]
