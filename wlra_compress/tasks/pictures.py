"""One picture from its file to a model's input: its rotation, its shades, its size and scale."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps
from torch import Tensor

from wlra_compress.errors import wrap_errors
from wlra_compress.tasks.preprocessing import Pictures, Shades

MAX_ASPECT = 16
"""A picture with a higher ratio of sides is cropped to this one before it is scaled."""

_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "TIFF", "GIF", "PPM")
_WHITES = (1, 2**8 - 1, 2**12 - 1, 2**16 - 1, 2**24 - 1, 2**31 - 1, 2**32 - 1)
_UNSIGNED = (1,)

PictureSource = Path | Image.Image


@contextmanager
def opened(source: PictureSource) -> Iterator[Image.Image]:
    if isinstance(source, Image.Image):
        yield source
        return
    reading = wrap_errors(f"Could not read the image {source}", "Replace or remove it.")
    with reading, Image.open(source, formats=_FORMATS) as image:
        yield image


def upright_size(image: Image.Image) -> tuple[int, int]:
    """Return the height and the width as the picture is shown."""
    # Some releases of PIL give the size of a TIFF file as it is shown, and others as it is stored.
    if image.getexif().get(ExifTags.Base.Orientation, 1) != 1:
        image = ImageOps.exif_transpose(image)
    return image.height, image.width


def depth_of(image: Image.Image) -> str | None:
    """Name the type of a grey picture's pixels if they take over 8 bits, which PIL would clip."""
    deep = {"I": "int32", "F": "float32"}
    return "uint16" if image.mode.startswith("I;16") else deep.get(image.mode)


def shades_in(sources: Sequence[PictureSource], known: Shades, fit: bool) -> Shades:
    """Add the black and the white of each depth that is not `known`.

    One range serves all pictures of a depth, so they still differ in brightness. With `fit`,
    the pictures set it. Without, 16 bits keep their whole range, since all pictures may be dark.
    """
    ranges: dict[str, tuple[float, float]] = {}
    for source in sources:
        with opened(source) as image:
            if (depth := depth_of(image)) and depth not in known:
                values, (low, high) = _values(image, image), ranges.get(depth, (0, 0))
                high = 2**16 - 1 if depth == "uint16" and not fit else high
                values = values[np.isfinite(values)]
                ranges[depth] = float(values.min(initial=low)), float(values.max(initial=high))
    return known | {depth: (low, _white(depth, low, high)) for depth, (low, high) in ranges.items()}


def _white(depth: str, low: float, high: float) -> float:
    """Take the top of a usual range, if the pictures come near it."""
    usual = next((white for white in _WHITES if high <= white), math.inf)
    is_near = high > usual / 4 if depth == "float32" and usual > 1 else high > usual / 256
    return usual if is_near or high <= low else high


def _values(image: Image.Image, file: Image.Image) -> Any:
    values = np.asarray(image)
    tags = getattr(file, "tag_v2", None)
    # PIL has no mode for unsigned 32-bit pixels.
    if image.mode == "I" and tags and tags.get(ExifTags.Base.SampleFormat, _UNSIGNED) == _UNSIGNED:
        values = values.view(np.uint32)
    return values.astype(np.float64)


def read_picture(source: PictureSource, pictures: Pictures) -> Tensor:
    """Return the model's input, of (channels, height, width)."""
    with opened(source) as file:
        image = ImageOps.exif_transpose(file)
        if depth := depth_of(image):
            black, white = pictures.shades[depth]
            shades = np.nan_to_num((_values(image, file) - black) / (white - black)).clip(0, 1)
            image = Image.fromarray(shades.astype(np.float32))
        else:
            image = image.convert("L" if len(pictures.mean) == 1 else "RGB")
        return prepared(image, pictures)


def prepared(image: Any, pictures: Pictures) -> Tensor:
    """Preprocess a PIL image, or tensors of (..., channels, height, width) from 0 to 1."""
    from torchvision.transforms import InterpolationMode
    from torchvision.transforms import functional as transforms

    if isinstance(pictures.resize, int):
        sides = transforms.get_dimensions(image)[1:]
        if max(sides) > (longest := MAX_ASPECT * min(sides)):
            # An even cut leaves the centre where it was.
            kept = [min(side, longest + (side - longest) % 2) for side in sides]
            image = transforms.center_crop(image, kept)
    if pictures.processor is not None:
        if isinstance(image, Tensor) and image.ndim > 3:
            return torch.stack([prepared(each, pictures) for each in image])
        if isinstance(image, Tensor) or image.mode == "F":
            shades = image if isinstance(image, Tensor) else transforms.to_tensor(image)
            image = transforms.to_pil_image((255 * shades).round().byte())
        image = pictures.processor(image.convert("L" if len(pictures.mean) == 1 else "RGB"))
        return transforms.center_crop(image, [*pictures.crop])
    size = [pictures.resize] if isinstance(pictures.resize, int) else [*pictures.resize]
    image = transforms.resize(image, size, InterpolationMode(pictures.interpolation))
    image = transforms.center_crop(image, [*pictures.crop])
    if not isinstance(image, Tensor):
        image = transforms.to_tensor(image).expand(len(pictures.mean), -1, -1)
    return transforms.normalize(image, pictures.mean, pictures.std)
