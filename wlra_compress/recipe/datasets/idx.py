"""MNIST and Fashion-MNIST, in the IDX format.

torchvision's reader takes no gzipped file, and trusts the header.
"""

import struct
from pathlib import Path

import numpy as np

from wlra_compress.errors import Error
from wlra_compress.recipe.datasets.arrays import (
    REPLACE_IT,
    Array,
    find_file,
    opened,
    read_exactly,
    read_values,
    to_dataset,
    to_examples,
)
from wlra_compress.recipe.datasets.download import cache_dir, download
from wlra_compress.recipe.examples import Dataset

_FILES = {
    "train-images-idx3-ubyte": 3,
    "train-labels-idx1-ubyte": 1,
    "t10k-images-idx3-ubyte": 3,
    "t10k-labels-idx1-ubyte": 1,
}
_UNSIGNED_BYTE = 0x08


def read_idx(path: Path, dimensions: int) -> Array:
    """Read bytes behind a header of two zeros, the type, the dimensions, and big-endian sizes."""
    with opened(path) as file:
        if read_exactly(file, 4, path) != bytes([0, 0, _UNSIGNED_BYTE, dimensions]):
            raise Error(f"{path} is not a {dimensions}-D IDX file of bytes. {REPLACE_IT}")
        shape = struct.unpack(f">{dimensions}I", read_exactly(file, 4 * dimensions, path))
        return read_values(file, np.dtype(np.uint8), shape, path)


def read_mnist(name: str, data_dir: Path | None) -> Dataset:
    """Read the data set whose class and folder in torchvision are called `name`."""
    root = data_dir or cache_dir()
    raw = root / name / "raw"
    if data_dir is None and (missing := _missing(raw)):
        download(name, missing, raw)
    folders = [raw, raw.parent, root / "raw", root] if data_dir else [raw]
    # One folder serves all four: the two data sets use the same file names.
    folder = next((folder for folder in folders if not _missing(folder)), None)
    if folder is None:
        raise Error(
            f"{name} is not in {root}. Put {', '.join(_missing(raw))} in {raw}, gzipped or not."
            " Or name no data folder, and it is downloaded."
        )
    images, labels, test_images, test_labels = (
        read_idx(path, dimensions)
        for file, dimensions in _FILES.items()
        if (path := _find(folder, file))
    )
    train = to_examples(images, labels, f"the training split in {folder}")
    test = to_examples(test_images, test_labels, f"the test split in {folder}")
    return to_dataset(train, test, (1, *images.shape[1:]), folder)


def _find(folder: Path, file: str) -> Path | None:
    # The archives carry a name with a dot inside, which some tools unpack to.
    return find_file([folder], file, file.replace("-idx", ".idx"))


def _missing(folder: Path) -> list[str]:
    return [f"{file}.gz" for file in _FILES if _find(folder, file) is None]
