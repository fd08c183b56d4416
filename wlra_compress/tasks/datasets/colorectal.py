"""Kather's colorectal histology tiles: RGB images of 150 x 150, in one folder for each class."""

from pathlib import Path

import numpy as np
from PIL import Image

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.progress import track
from wlra_compress.tasks.datasets.arrays import REPLACE_IT, Array, check_shape, to_examples
from wlra_compress.tasks.datasets.images import images_in
from wlra_compress.tasks.examples import TEST_SHARE, Dataset, split_rows

_ARCHIVE = "Kather_texture_2016_image_tiles_5000"
_CLASSES = (
    "01_TUMOR",
    "02_STROMA",
    "03_COMPLEX",
    "04_LYMPHO",
    "05_DEBRIS",
    "06_MUCOSA",
    "07_ADIPOSE",
    "08_EMPTY",
)
_SHAPE = (3, 150, 150)


def read_colorectal(data_dir: Path | None) -> Dataset:
    root = _find_root(data_dir)
    tiles = [_tiles(root / name) for name in _CLASSES]
    paths = [path for group in tiles for path in group]
    labels = np.repeat(np.arange(len(tiles)), [len(group) for group in tiles])
    check_shape((len(paths), *_SHAPE), root)
    images = np.stack([_read_tile(path) for path in track(paths, "Reading images", show=True)])
    # Splitting the bytes takes a quarter of the memory that splitting the floats would.
    splits = (rows.numpy() for rows in split_rows(len(paths), TEST_SHARE))
    train, test = (to_examples(images[rows], labels[rows], root) for rows in splits)
    return Dataset(train, test, _SHAPE)


def _find_root(data_dir: Path | None) -> Path:
    for root in (data_dir / _ARCHIVE, data_dir) if data_dir else ():
        if any((root / name).is_dir() for name in _CLASSES):
            return root
    raise Error(
        f"colorectal_histology is not downloaded for you. Unpack {_ARCHIVE}.zip in"
        f" {data_dir or 'a folder, and pass it as --data-dir'}."
    )


def _tiles(folder: Path) -> list[Path]:
    if not (paths := images_in(folder) if folder.is_dir() else []):
        raise Error(f"There are no images in {folder}. Unpack all of {_ARCHIVE}.zip again.")
    return paths


def _read_tile(path: Path) -> Array:
    formats = "TIFF", "PNG", "JPEG"
    with wrap_errors(f"Could not read {path}", REPLACE_IT), Image.open(path, "r", formats) as image:
        if image.size != _SHAPE[1:]:
            raise Error(f"{path} is {image.width} x {image.height}, not 150 x 150. Remove it.")
        return np.asarray(image.convert("RGB")).transpose(2, 0, 1)
