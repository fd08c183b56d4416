"""What a reader knows beforehand of the data that is wanted."""

from dataclasses import dataclass, field

from wlra_compress.recipe.labels import Classes
from wlra_compress.recipe.preprocessing import Preprocessing
from wlra_compress.recipe.tabular.columns import Choices


@dataclass(frozen=True)
class Request:
    choices: Choices = field(default_factory=Choices)
    known: Preprocessing = field(default_factory=Preprocessing)
    """That of the model, if it brings any."""
    classes: Classes = field(default_factory=Classes)
    trained: bool = False
    """Whether the model exists. A new one gets standardized features, and takes any width."""
    width: int | None = None
    """The inputs of the model's first layer, if that is linear."""
    channels: int | None = None
    """Those of its first layer, if that is a convolution."""
    image_size: int | None = None
