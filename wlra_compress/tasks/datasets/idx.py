"""MNIST and Fashion-MNIST: their IDX files, fetched from torchvision's mirrors if need be.

torchvision's reader takes no gzipped file, and trusts the header.
"""

import os
import socket
import struct
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path

import numpy as np

from wlra_compress.errors import Error
from wlra_compress.files import replacing
from wlra_compress.tasks.datasets import arrays
from wlra_compress.tasks.examples import Dataset

_FILES = {
    "train-images-idx3-ubyte": 3,
    "train-labels-idx1-ubyte": 1,
    "t10k-images-idx3-ubyte": 3,
    "t10k-labels-idx1-ubyte": 1,
}
_UNSIGNED_BYTE = 0x08
_TIMEOUT_SECONDS = 30


def read_idx(path: Path, dimensions: int) -> arrays.Array:
    """Read bytes behind a header of two zeros, the type, the dimensions, and big-endian sizes."""
    with arrays.opened(path) as file:
        if arrays.read_exactly(file, 4, path) != bytes([0, 0, _UNSIGNED_BYTE, dimensions]):
            raise Error(f"{path} is not a {dimensions}-D IDX file of bytes. {arrays.REPLACE_IT}")
        shape = struct.unpack(f">{dimensions}I", arrays.read_exactly(file, 4 * dimensions, path))
        return arrays.read_values(file, np.dtype(np.uint8), shape, path)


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
    found = ((_find(folder, file), dimensions) for file, dimensions in _FILES.items())
    images, labels, test_images, test_labels = (read_idx(p, n) for p, n in found if p)
    train = arrays.to_examples(images, labels, f"the training split in {folder}")
    test = arrays.to_examples(test_images, test_labels, f"the test split in {folder}")
    return arrays.to_dataset(train, test, (1, *images.shape[1:]), folder)


def _find(folder: Path, file: str) -> Path | None:
    # The archives carry a name with a dot inside, which some tools unpack to.
    return arrays.find_file([folder], file, file.replace("-idx", ".idx"))


def _missing(folder: Path) -> list[str]:
    return [f"{file}.gz" for file in _FILES if _find(folder, file) is None]


def cache_dir() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wlra_compress"


def download(name: str, files: Collection[str], folder: Path) -> None:
    """Fetch `files` of torchvision's data set `name`. Only whole, checked files get their name."""
    from torchvision import datasets

    source = getattr(datasets, name)
    checksums = dict(source.resources)
    for file in files:
        with replacing(folder / file) as scratch:
            failures = []
            for mirror in source.mirrors:
                try:
                    with _timeout():
                        datasets.utils.download_url(
                            mirror + file, scratch.parent, scratch.name, checksums[file]
                        )
                    break
                except (OSError, RuntimeError, HTTPException) as failure:
                    failures.append(f"{mirror}: {failure}")
            else:
                missing = [file for file in files if not (folder / file).exists()]
                raise Error(
                    f"Could not download {name} ({'; '.join(failures)}). Put {', '.join(missing)}"
                    f" in {folder}, or pass --data-dir with a folder that holds the data set."
                )


@contextmanager
def _timeout() -> Iterator[None]:
    # torchvision takes no timeout, and would wait for ever on a silent server.
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_TIMEOUT_SECONDS)
    try:
        yield
    finally:
        socket.setdefaulttimeout(previous)
