"""How data is brought to a model. A saved folder keeps this, so that later commands do the same."""

from pathlib import Path
from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt, PrivateAttr

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.files import write_text
from wlra_compress.flag_types import Pixels
from wlra_compress.hosts.transformers.pictures import ImageProcessor
from wlra_compress.storage.folder import inside
from wlra_compress.storage.manifest import MAX_BYTES
from wlra_compress.storage.reader import listed_files
from wlra_compress.storage.transaction import reading
from wlra_compress.tasks.text_files import read_text

FILE = "preprocessing.json"
ZOO_NAME = r"^(timm|torchvision):\w[\w.-]*$"

Shades: TypeAlias = dict[str, tuple[float, float]]
Normalize: TypeAlias = tuple[float, PositiveFloat] | tuple[list[float], list[PositiveFloat]]
"""A mean and a deviation: for all inputs, or for each."""


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Feature(_Frozen):
    """One column of a table. The model gets (x - mean) / std, or one input for each category."""

    name: str
    mean: float = 0
    std: PositiveFloat = 1
    fills: bool = False
    """Whether a missing value counts as the mean."""
    categories: list[str] = []


class Pictures(_Frozen):
    """Resize, crop the centre, scale to [0, 1], and take (x - mean) / std in each channel."""

    resize: Pixels | tuple[Pixels, Pixels]
    """The shorter side, or the height and the width."""
    crop: tuple[Pixels, Pixels]
    interpolation: Literal["nearest", "bilinear", "bicubic"] = "bilinear"
    mean: list[float]
    std: list[PositiveFloat]
    shades: Shades = {}
    """The values of black and white, for each type of pixel of over 8 bits."""
    _processor: ImageProcessor | None = PrivateAttr(None)

    @property
    def processor(self) -> ImageProcessor | None:
        """A Hugging Face model's own image processor, if that does these steps. It is not saved."""
        return self._processor

    def through(self, processor: ImageProcessor) -> "Pictures":
        """Return a copy in which `processor` does the steps, and gives the size `crop`."""
        resize, channels = (
            min(self.crop) if processor.keeps_aspect else self.crop,
            processor.channels,
        )
        steps = {"resize": resize, "mean": [0.0] * channels, "std": [1.0] * channels}
        pictures = self.model_copy(update=steps)
        pictures._processor = processor.for_size(self.crop)
        return pictures

    def __str__(self) -> str:
        if self.processor is not None:
            return f"brought to {self.crop[0]} x {self.crop[1]} by the model's {self.processor}"
        size = self.resize if isinstance(self.resize, int) else " x ".join(map(str, self.resize))
        mean, std = ([round(value, 3) for value in values] for values in (self.mean, self.std))
        crop = " x ".join(map(str, self.crop))
        return f"resized to {size}, cropped to {crop}, with mean {mean} and std {std}"


class Preprocessing(_Frozen):
    version: Literal[1] = 1
    normalize: Normalize | None = None
    regression: bool | None = None
    """Whether the outputs are real targets, and no scores of classes. None is unknown."""
    class_names: list[str] = []
    features: list[Feature] = []
    decimal: Literal[".", ","] | None = None
    """The decimal mark of the table that the features are from, if that showed one."""
    text_columns: list[str] = []
    label_column: str | None = None
    length: PositiveInt | None = None
    pictures: Pictures | None = None
    architecture: Annotated[str, Field(pattern=ZOO_NAME)] | None = None
    """A model of timm or torchvision. A folder never names code of the user's."""
    outputs: Annotated[int, Field(ge=0, le=10**6)] | None = None

    def updated(self, **changes: object) -> "Preprocessing":
        return self.model_copy(update=changes)

    def __or__(self, other: "Preprocessing") -> "Preprocessing":
        """Take what `other` says, and the rest from this one."""
        said = other.model_dump(exclude_defaults=True)
        return self.updated(**{key: getattr(other, key) for key in said})

    def save(self, folder: Path) -> None:
        write_text(folder / FILE, self.model_dump_json(indent=1, exclude_none=True) + "\n")

    @classmethod
    def of(cls, folder: Path) -> "Preprocessing":
        """Read a folder's own, if it has any."""
        with reading(folder):
            if (path := folder / FILE).is_file():
                with wrap_errors(
                    f"{path} cannot be read", "Copy it again, or upgrade wlra_compress."
                ):
                    return cls.model_validate_json(read_text(inside(path), MAX_BYTES))
            if listed_files(folder).get(FILE):
                raise Error(f"{path} is missing, and the model needs it. Copy the whole folder.")
        return cls()
