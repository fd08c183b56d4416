"""The user's own examples, in a NumPy archive.

`np.load` allocates whatever a header asks for, so the arrays are read here, within limits.
"""

import io
import zipfile
from collections.abc import Collection
from pathlib import Path

from numpy.lib import format as npy

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.recipe.datasets.arrays import Array, read_values, to_dataset, to_examples
from wlra_compress.recipe.examples import TEST_SHARE, Dataset

_PAIRS = [("x", "y"), ("inputs", "labels"), ("images", "labels"), ("data", "target")]
_HOW_TO_SAVE = "Save it with np.savez(path, x=inputs, y=labels)."
_MAX_HEADER_BYTES = 10_000


def read_npz(path: Path) -> Dataset:
    """Read `x_train`, `y_train`, `x_test` and `y_test`, or split `x` and `y`."""
    if not path.is_file():
        raise Error(f"There is no file {path}. Check the path.")
    with wrap_errors(f"Could not read {path}", _HOW_TO_SAVE), zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy").lower(): info for info in archive.infolist()}
        splits = []
        for names in _array_names(members, path):
            inputs, labels = (_read_array(archive, members[name], path) for name in names)
            splits.append(to_examples(inputs, labels, f"{names[0]!r} in {path}"))
    train, test = splits if len(splits) == 2 else splits[0].split(TEST_SHARE)
    return to_dataset(train, test, inputs.shape[1:] or (1,), path)


def _array_names(present: Collection[str], path: Path) -> list[tuple[str, str]]:
    """Return the names of the inputs and the labels, for each split that the archive has."""
    for forms in (["{}_train", "{}_test"], ["train_{}", "test_{}"], ["{}"]):
        for inputs, labels in _PAIRS:
            names = [(form.format(inputs), form.format(labels)) for form in forms]
            if all(name in present for pair in names for name in pair):
                return names
    raise Error(
        f"{path} holds the arrays {sorted(present)[:10]}. It needs x and y,"
        " or x_train, y_train, x_test and y_test."
    )


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> Array:
    source = f"{member.filename!r} in {path}"
    # NumPy writes only these two, and zipfile unpacks the others with no bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Error(f"{source} is packed in a way that NumPy does not use. {_HOW_TO_SAVE}")
    with archive.open(member) as file:
        header = io.BytesIO(file.read(_MAX_HEADER_BYTES))
        old = npy.read_magic(header) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(header)
        if dtype.kind not in "biuf":
            raise Error(f"{source} holds {dtype}, not numbers. Convert it, and save it again.")
        file.seek(header.tell())
        if fortran_order:
            return read_values(file, dtype, shape[::-1], source).T
        return read_values(file, dtype, shape, source)
