"""A vision model's own image processor, as a function of one picture."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from PIL import Image
from torch import Tensor

from wlra_compress.errors import wrap_errors

_SIDES = ("height", "width", "shortest_edge", "longest_edge")
_PROBE = 256


@dataclass(frozen=True)
class ImageProcessor:
    processor: Any
    channels: int

    @classmethod
    def load(cls, name: str, model: Any) -> "ImageProcessor":
        import transformers

        fix = "Save the model's own there with processor.save_pretrained."
        with wrap_errors(f"Could not load an image processor from {name}", fix):
            loaded = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        return cls(loaded, 1 if getattr(model.config, "num_channels", 3) == 1 else 3)

    def __call__(self, image: Image.Image) -> Tensor:
        with wrap_errors(
            f"{self} failed", "Prepare the pictures yourself, and call wlra.compress."
        ):
            return self.processor(image, return_tensors="pt")["pixel_values"][0].float()

    def __str__(self) -> str:
        return type(self.processor).__name__

    @cached_property
    def size(self) -> tuple[int, int]:
        """The height and the width that it gives a square picture."""
        return self.size_for((_PROBE, _PROBE))

    @cached_property
    def has_one_size(self) -> bool:
        """Whether it gives every picture that `size`."""
        return self.size_for((_PROBE // 2, _PROBE)) == self.size

    def size_for(self, size: tuple[int, int]) -> tuple[int, int]:
        """Return the height and the width that it gives a picture of this height and width."""
        _, height, width = self(Image.new("L" if self.channels == 1 else "RGB", size[::-1])).shape
        return height, width

    @property
    def keeps_aspect(self) -> bool:
        return "shortest_edge" in self._sides("size")

    def for_size(self, size: tuple[int, int]) -> "ImageProcessor":
        """Return one whose sizes are all scaled, so that it gives about `size`."""
        if size == self.size:
            return self
        scaled, factor = copy.deepcopy(self.processor), max(size) / min(self.size)
        for name in ("size", "crop_size"):
            if sides := {key: round(side * factor) for key, side in self._sides(name).items()}:
                setattr(scaled, name, type(getattr(scaled, name))(**sides))
        return ImageProcessor(scaled, self.channels)

    def _sides(self, name: str) -> dict[str, int]:
        sizes = getattr(self.processor, name, None) or {}
        return {key: sizes.get(key) for key in _SIDES if sizes.get(key)}  # type: ignore[misc]
