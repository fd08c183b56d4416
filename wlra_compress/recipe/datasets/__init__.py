"""Data sets by name or from a file. A new one is a reader and a line in `READERS`."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from wlra_compress.errors import Error, suggest
from wlra_compress.recipe.datasets.colorectal import read_colorectal
from wlra_compress.recipe.datasets.digits import read_digits
from wlra_compress.recipe.datasets.idx import read_mnist
from wlra_compress.recipe.datasets.norb import read_smallnorb
from wlra_compress.recipe.datasets.npz import read_npz
from wlra_compress.recipe.examples import Dataset
from wlra_compress.recipe.names import find_name

READERS: dict[str, Callable[[Path | None], Dataset]] = {
    "digits": lambda _: read_digits(),
    "mnist": partial(read_mnist, "MNIST"),
    "fashion_mnist": partial(read_mnist, "FashionMNIST"),
    "smallnorb": read_smallnorb,
    "colorectal_histology": read_colorectal,
}


def load_dataset(name: str, data_dir: str | os.PathLike[str] | None = None) -> Dataset:
    """Read a data set by its name, or from the path of an `.npz` file.

    Files in `data_dir` are read in place. Without it, MNIST and Fashion-MNIST are downloaded.
    """
    if is_npz(name):
        return read_npz(Path(name).expanduser())
    known = find_name(name, READERS)
    if known is None:
        raise Error(
            f"There is no data set named {name!r}.{suggest(name.lower(), READERS)}"
            f" Pass an .npz file or one of: {', '.join(READERS)}."
        )
    return READERS[known](None if data_dir is None else Path(data_dir).expanduser())


def is_npz(name: str) -> bool:
    return name.lower().endswith(".npz")
