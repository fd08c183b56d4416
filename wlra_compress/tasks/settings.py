"""What flags and config keys can say, checked before any work."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
import torch
from pydantic import Field, PositiveFloat, PositiveInt

from wlra_compress.calibration.memory import memory_limit
from wlra_compress.errors import Error, suggest, wrap_errors
from wlra_compress.flag_types import AS_LIST, AT_COMMAS
from wlra_compress.lowrank.precision import DTYPES
from wlra_compress.options import Size, flag_fields
from wlra_compress.pipeline.solving.methods import METHODS
from wlra_compress.tasks.mlp import ACTIVATIONS
from wlra_compress.tasks.options import COMPRESS_OPTIONS, InputOptions, TuneOptions
from wlra_compress.tasks.preprocessing import Normalize
from wlra_compress.tasks.tabular.table import Choices
from wlra_compress.text import choose

MAX_LAYERS = 100


_NAMED: dict[str, Collection[str]] = {"method": METHODS, "activation": ACTIVATIONS, "dtype": DTYPES}
Baseline = Literal["svd", "svd_w", "plain_svd", "plain_rounding"]


def _declared() -> Any:
    """Make a model with a key for each option that a command has a flag for."""
    keys: dict[str, Any] = {"dataset": (str, ...)}
    for each in flag_fields(InputOptions, *COMPRESS_OPTIONS, TuneOptions):
        kind = each.metadata["flag_type"]
        keys[each.name] = kind | None if each.default is None else kind, each.default
    config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    return pydantic.create_model("Declared", __config__=config, **keys)


class Settings(_declared()):  # type: ignore[misc]
    """How to build, feed and compress a model. None leaves the choice to the kind of data."""

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """Return the settings, or an `Error` about the first bad value."""
        cls.check_keys(values)
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as cause:
            problem = cause.errors()[0]
            key = str(problem["loc"][0])
            if key not in values:
                raise Error(f"The key {key!r} is missing. Add it to the recipe.") from cause
            raise Error(f"`{key}={values[key]!r:.80}` is not valid. {problem['msg']}.") from cause

    @classmethod
    def check_keys(cls, keys: Iterable[str]) -> None:
        for key in keys:
            if key not in cls.model_fields:
                raise Error(
                    f"The key {key!r:.80} is unknown.{suggest(key.lower(), cls.model_fields)}"
                    f" The keys are: {', '.join(cls.model_fields)}."
                )

    def of(self, *groups: Any) -> dict[str, Any]:
        """Return the values of the options in `groups`, as keyword arguments."""
        return {each.name: getattr(self, each.name) for each in flag_fields(*groups)}

    def size(self) -> dict[str, Any]:
        """Check the size, and return the arguments of `Compressor.compress` for it."""
        given = {
            name: value for name, value in self.of(Size).items() if value != getattr(Size, name)
        }
        if isinstance(self.max_drop, str):
            given["max_drop"] = float(self.max_drop[:-1]) / 100
        Size(**given).check()
        return given

    def scaling(self) -> Normalize | None:
        """Return the mean and the deviation that were given: for all inputs, or for each."""
        if not (count := len(self.mean or self.std or ())):
            return self.normalize
        return self.mean or [0.0] * count, self.std or [1.0] * count

    def choices(self) -> Choices:
        return Choices(**{name: getattr(self, name) for name in Choices.__dataclass_fields__})

    @property
    def quantizes(self) -> bool:
        """Whether weights are quantized, so that sizes are best told in bytes."""
        return Size(**self.of(Size)).quantizes

    @pydantic.field_validator(*_NAMED)
    @classmethod
    def _known_name(cls, name: str, info: Any) -> str:
        return choose(info.field_name, name, _NAMED[info.field_name])

    @pydantic.field_validator("data_dir")
    @classmethod
    def _folder(cls, folder: Path | None) -> Path | None:
        if folder is not None and not folder.expanduser().is_dir():
            raise Error(f"The data folder {folder} does not exist. Check the path.")
        return folder

    @pydantic.model_validator(mode="after")
    def _one_scaling(self) -> Self:
        if self.normalize and (self.mean or self.std):
            raise Error("`normalize` scales all columns, and `mean` and `std` each. Drop one kind.")
        if self.mean and self.std and len(self.mean) != len(self.std):
            raise Error(
                f"`mean` has {len(self.mean)} numbers, and `std` has {len(self.std)}. "
                "Give both one for each column."
            )
        if self.std and min(self.std) <= 0:
            raise Error(f"`std` holds {min(self.std):g}. Pass 1 for a column that is not scaled.")
        return self

    @pydantic.model_validator(mode="after")
    def _machine_can_do_it(self) -> Self:
        with wrap_errors(f"`device={self.device!r}` cannot be used", "Try cpu, cuda or mps."):
            torch.zeros(1, device=self.device).item()
        memory_limit(self.max_memory, torch.device(self.device))
        return self


class Recipe(Settings):
    """Settings, and the MLP to train. With a `checkpoint`, nothing is trained."""

    checkpoint: Path | None = None
    hidden: Annotated[list[PositiveInt], AS_LIST] = Field(
        [128], min_length=1, max_length=MAX_LAYERS
    )
    epochs: PositiveInt = 5
    lr: PositiveFloat = 1e-3
    schedule: Literal["constant", "cosine"] = "constant"
    compress_epoch: PositiveInt | None = None
    """After this many epochs a second run is compressed, and then trains on."""
    compare: Annotated[list[Baseline], AT_COMMAS] = Field(["svd"])
    compare_rank: PositiveInt = 10
    """The rank of the paper's `svd_w`, if it is compared."""
    latency: bool = False

    @pydantic.model_validator(mode="after")
    def _has_a_loop(self) -> Self:
        if self.compress_epoch and (self.checkpoint or self.max_drop is not None):
            raise Error("`compress_epoch` goes with neither `checkpoint` nor `max_drop`. Drop one.")
        if (self.compress_epoch or 0) >= self.epochs:
            raise Error(f"`compress_epoch={self.compress_epoch}` leaves no epoch. Raise `epochs`.")
        return self
