"""The user's own examples, in a NumPy archive.

`np.load` allocates whatever a header asks for, so each header is checked first.
"""

import io
import math
import zipfile
from collections.abc import Collection
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.tasks.datasets.arrays import (
    REPLACE_IT,
    Array,
    check_shape,
    to_dataset,
    to_examples,
)
from wlra_compress.tasks.examples import TEST_SHARE, Dataset, Examples
from wlra_compress.tasks.labels import Classes, describe_classes
from wlra_compress.tasks.preprocessing import Preprocessing

_INPUTS = ("x", "inputs", "images", "data", "features")
_LABELS = ("y", "labels", "target", "targets", "label")
_LONGEST_LABEL = 1024
_HOW_TO_SAVE = "Save it with np.savez(path, x=inputs, y=labels)."
_MAX_HEADER_BYTES = 10_000


def read_npz(path: Path, classes: Classes) -> Dataset:
    """Read `x_train`, `y_train`, `x_test` and `y_test`, or split `x` and `y`. `y` is optional."""
    names, inputs, labels = _read_splits(path)
    notes, known = [], Preprocessing()
    if labels[0].dtype.kind in "US":
        words = [part.astype(str) for part in labels]
        found = {str(word) for part in words for word in part.flat}
        numbers = classes.numbered(sorted(found))
        if unknown := found - numbers.keys():
            word = min(unknown)
            raise Error(f"{path} has the label {word!r}, which is no class of the model. Mend it.")
        labels = [np.vectorize(numbers.get)(part) for part in words]
        notes = describe_classes(numbers)
        known = Preprocessing(class_names=classes.names_for(numbers))
    elif labels[0].size == len(labels[0]) and {*np.unique(np.concatenate(labels))} == {-1, 1}:
        known = Preprocessing(class_names=["-1", "1"])
    scale = are_bytes(*inputs)
    if scale:
        notes.append("Its bytes are divided by 255.")
    if not labels[0].size:
        notes.append("It has no labels.")
    splits = [
        to_examples(x, y, f"{part[0]!r} in {path}", scale)
        for part, x, y in zip(names, inputs, labels, strict=True)
    ]
    if any(part.labels.is_floating_point() for part in splits):
        splits = [Examples(x, y.float().reshape(len(x), y[0].numel())) for x, y in splits]
    train, test = splits if len(splits) == 2 else splits[0].split(TEST_SHARE)
    data = to_dataset(train, test, inputs[0].shape[1:] or (1,), path)
    return replace(data, preprocessing=known, notes=notes)


def read_inputs(path: Path) -> Array:
    """Read the inputs in their order: those of the test split, if the archive has splits."""
    return _read_splits(path)[1][-1]


def are_bytes(*inputs: Array) -> bool:
    """Return whether the values run to 255, and not to 1."""
    return any(part.dtype == np.uint8 and part.max() > 1 for part in inputs)


def _read_splits(path: Path) -> tuple[list[tuple[str, ...]], list[Array], list[Array]]:
    if not path.is_file():
        raise Error(f"There is no file {path}. Check the path.")
    with wrap_errors(f"Could not read {path}", _HOW_TO_SAVE), zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy").lower(): info for info in archive.infolist()}
        names = _array_names(members, path)
        inputs = [_read_array(archive, members[part[0]], path, "biuf") for part in names]
        labels = [
            _read_array(archive, members[part[1]], path, "biufUS")
            if part[1:]
            else np.empty((len(x), 0))
            for part, x in zip(names, inputs, strict=True)
        ]
    return names, inputs, labels


def _array_names(present: Collection[str], path: Path) -> list[tuple[str, ...]]:
    """Return the names of the inputs and any labels, for each split that the archive has."""
    for patterns in (["{}_train", "{}_test"], ["train_{}", "test_{}"], ["{}"]):
        for roles in (*product(_INPUTS, _LABELS), *zip(_INPUTS)):
            names = [tuple(map(form.format, roles)) for form in patterns]
            taken = {name for split in names for name in split}
            # Any other array might hold the labels.
            if taken <= set(present) and (roles[1:] or len(taken) == len(present)):
                return names
    if len(present) == 1:
        return [(*present,)]
    raise Error(
        f"{path} holds the arrays {sorted(present)[:10]}. It needs x and y,"
        " or x_train, y_train, x_test and y_test, or x alone."
    )


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path, kinds: str) -> Array:
    source = f"{member.filename!r} in {path}"
    # NumPy writes only these two, and zipfile unpacks the others with no bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Error(f"{source} is packed in a way that NumPy does not use. {_HOW_TO_SAVE}")
    with archive.open(member) as file:
        header = io.BytesIO(file.read(_MAX_HEADER_BYTES))
        old = npy.read_magic(header) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, _, dtype = read_header(header)
        if dtype.kind not in kinds or dtype.itemsize > _LONGEST_LABEL:
            raise Error(f"{source} holds {dtype}, not numbers. Convert it, and save it again.")
        check_shape(shape, source)
        if spare := member.file_size - header.tell() - math.prod(shape) * dtype.itemsize:
            problem = "longer than its header says" if spare > 0 else "cut off"
            raise Error(f"{source} is {problem}. {REPLACE_IT}")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
