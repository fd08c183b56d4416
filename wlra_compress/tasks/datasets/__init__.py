"""Data sets by name or from a file. A new one is a reader and a line in `READERS`."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from wlra_compress.errors import Error, require, suggest
from wlra_compress.tasks.datasets.arrays import to_examples
from wlra_compress.tasks.datasets.colorectal import read_colorectal
from wlra_compress.tasks.datasets.features import read_features
from wlra_compress.tasks.datasets.idx import read_mnist
from wlra_compress.tasks.datasets.images import read_images
from wlra_compress.tasks.datasets.norb import read_smallnorb
from wlra_compress.tasks.datasets.npz import read_npz
from wlra_compress.tasks.examples import TEST_SHARE, Dataset
from wlra_compress.tasks.labels import Request
from wlra_compress.text import find_name

_WHITE = 16
READERS: dict[str, Callable[[Path | None], Dataset]] = {
    "digits": lambda _: read_digits(),
    "mnist": partial(read_mnist, "MNIST"),
    "fashion_mnist": partial(read_mnist, "FashionMNIST"),
    "smallnorb": read_smallnorb,
    "colorectal_histology": read_colorectal,
}


def read_digits() -> Dataset:
    require("sklearn", "The digits data set")
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    train, test = to_examples(images / _WHITE, labels, "digits").split(TEST_SHARE)
    return Dataset(train, test, (1, 8, 8))


def load_dataset(name: str, data_dir: str | os.PathLike[str] | None = None) -> Dataset:
    """Read a data set by its name, or from a table, an `.npz` file or a folder of images.

    Args:
        name: A name such as "digits" or "mnist", or the path of the data.
        data_dir: The folder with a named data set's files, which are read in place. Without it,
            MNIST and Fashion-MNIST are downloaded.
    """
    return read_dataset(name, None if data_dir is None else Path(data_dir), Request())


def read_dataset(name: str, data_dir: Path | None, request: Request) -> Dataset:
    path = Path(name).expanduser()
    if is_npz(name):
        return read_npz(path, request.classes)
    if known := find_name(name, READERS):
        return READERS[known](data_dir and data_dir.expanduser())
    if path.is_dir():
        return read_images(path, request)
    if is_table_or_text(name):
        return read_features(path, request)
    raise Error(
        f"There is no data set or folder named {name!r}.{suggest(name.lower(), READERS)}"
        f" Pass a table, an .npz file, a folder of images or one of: {', '.join(READERS)}."
    )


def is_npz(name: str) -> bool:
    return name.lower().endswith(".npz")


def is_table_or_text(name: str) -> bool:
    path = Path(name).expanduser()
    if is_npz(name) or find_name(name, READERS) or path.is_dir():
        return False
    return bool(path.suffix) or path.is_file()
