"""What the readers share: finding files, reading within limits, and turning arrays into data."""

import gzip
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.typing import NDArray

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.tasks.examples import Dataset, Examples
from wlra_compress.tasks.labels import MAX_CLASSES

Array = NDArray[Any]
BinaryFile = IO[bytes] | BufferedIOBase

MAX_VALUES = 2**30
REPLACE_IT = "Replace it with a whole copy."

_CHUNK_BYTES = 2**20
_GZIP_MAGIC = b"\x1f\x8b"


def find_file(folders: Sequence[Path], *names: str) -> Path | None:
    """Return the first of `names` in the first of `folders` that has one, gzipped or not."""
    paths = (folder / (name + end) for folder in folders for name in names for end in ("", ".gz"))
    return next((path for path in paths if path.is_file()), None)


@contextmanager
def opened(path: Path) -> Iterator[BinaryFile]:
    """Open a file that may be gzipped, whatever its name: browsers unpack without renaming."""
    with wrap_errors(f"Could not read {path}", REPLACE_IT), path.open("rb") as file:
        if file.peek(2).startswith(_GZIP_MAGIC):
            with gzip.GzipFile(fileobj=file) as unpacked:
                yield unpacked
        else:
            yield file


def read_exactly(file: BinaryFile, size: int, source: object) -> bytearray:
    """Read `size` bytes in pieces, so that memory follows the content and not its header."""
    content = bytearray()
    while len(content) < size:
        piece = file.read(min(_CHUNK_BYTES, size - len(content)))
        if not piece:
            raise Error(f"{source} is cut off. {REPLACE_IT}")
        content += piece
    return content


def read_values(
    file: BinaryFile, dtype: np.dtype[Any], shape: Sequence[int], source: object
) -> Array:
    """Read the rest of `file`, which its header says is an array of this `dtype` and `shape`."""
    check_shape(shape, source)
    content = read_exactly(file, math.prod(shape) * dtype.itemsize, source)
    if file.read(1):
        raise Error(f"{source} is longer than its header says. {REPLACE_IT}")
    return np.frombuffer(content, dtype).reshape(shape)


def check_shape(shape: Sequence[int], source: object) -> None:
    if not shape or min(shape) < 1:
        raise Error(f"{source} holds no examples: its shape is {tuple(shape)}. {REPLACE_IT}")
    if math.prod(shape) > MAX_VALUES:
        raise Error(
            f"{source} has the shape {tuple(shape)}, over the limit of {MAX_VALUES:,} values."
            " If it is not damaged, pass a part of it."
        )


def to_examples(inputs: Array, labels: Array, source: object, scale: bool = True) -> Examples:
    """Flatten `inputs`. If they are bytes, `scale` them to [0, 1]."""
    if len(inputs) != len(labels):
        raise Error(
            f"{source} has {len(inputs):,} examples but {len(labels):,} labels."
            " Give one label for each example."
        )
    with np.errstate(over="ignore"):
        flat = np.ascontiguousarray(inputs, dtype=np.float32).reshape(len(inputs), -1)
    if inputs.dtype == np.uint8:
        flat /= 255 if scale else 1
    elif not (finite := np.isfinite(flat).all(axis=1)).all():
        raise Error(
            f"Example {finite.argmin()} of {source} holds NaN or infinity. Fill in or remove it."
        )
    return Examples(torch.from_numpy(flat), torch.from_numpy(_labels(labels, source)))


def to_dataset(train: Examples, test: Examples, shape: Sequence[int], source: object) -> Dataset:
    widths = train.inputs.shape[1], test.inputs.shape[1]
    if widths[0] != widths[1]:
        raise Error(
            f"{source} has {widths[0]} values in a training example but {widths[1]} in a test"
            " example. Take both splits from the same data set."
        )
    return Dataset(train, test, tuple(shape))


def _labels(labels: Array, source: object) -> Array:
    """Return class numbers, or real targets as (n, k)."""
    columns = labels.reshape(len(labels), labels[0].size)
    exact = columns.astype(np.float64)
    if not (finite := np.isfinite(exact).all(axis=1)).all():
        raise Error(f"Label {finite.argmin()} of {source} is NaN or infinite. Remove that example.")
    if exact.shape[1] == 1 and set(np.unique(exact)) == {-1, 1}:
        return (exact[:, 0] > 0).astype(np.int64)
    no_classes = (exact % 1 != 0) | (exact < 0) | (exact >= MAX_CLASSES)
    fractions = labels.dtype.kind == "f" and no_classes.any()
    if fractions or not exact.size or (exact.shape[1] > 1 and not np.isin(exact, (0, 1)).all()):
        return exact.astype(np.float32)
    if exact.shape[1] > 1:
        if (exact.sum(axis=1) != 1).any():
            raise Error(
                f"The labels of {source} have the shape {labels.shape} and are not one-hot."
                " Give one class number for each example."
            )
        return exact.argmax(axis=1)
    if no_classes.any():
        row = no_classes.argmax()
        raise Error(
            f"Label {row} of {source} is {columns[row, 0]}, which is no class number."
            f" Number the classes from 0, up to {MAX_CLASSES - 1:,}."
        )
    return exact[:, 0].astype(np.int64)
