"""The small NORB data set, in its "binary matrix" format."""

import struct
from pathlib import Path

import numpy as np

from wlra_compress.errors import Error
from wlra_compress.tasks.datasets import arrays
from wlra_compress.tasks.examples import Dataset

_FILES = [
    f"smallnorb-{split}-{part}.mat"
    for split in ("5x46789x9x18x6x2x96x96-training", "5x01235x9x18x6x2x96x96-testing")
    for part in ("dat", "cat")
]
_TYPES = {0x1E3D4C54: "<i4", 0x1E3D4C55: "u1"}
_MAX_DIMENSIONS = 4


def read_matrix(path: Path) -> arrays.Array:
    """Read values behind a little-endian header: the type, the dimensions, and the sizes."""
    with arrays.opened(path) as file:
        magic, dimensions = struct.unpack("<2i", arrays.read_exactly(file, 8, path))
        if magic not in _TYPES or not 1 <= dimensions <= _MAX_DIMENSIONS:
            raise Error(f"{path} is not a NORB matrix of bytes or integers. {arrays.REPLACE_IT}")
        # The header holds three sizes even where the matrix has fewer dimensions.
        stored = max(dimensions, 3)
        sizes = struct.unpack(f"<{stored}i", arrays.read_exactly(file, 4 * stored, path))
        return arrays.read_values(file, np.dtype(_TYPES[magic]), sizes[:dimensions], path)


def read_smallnorb(data_dir: Path | None) -> Dataset:
    """Read the first camera's image of each pair, and the five categories."""
    folders = [data_dir / "smallnorb", data_dir] if data_dir else []
    paths = [path for file in _FILES if (path := arrays.find_file(folders, file))]
    if len(paths) < len(_FILES):
        missing = [file for file in _FILES if arrays.find_file(folders, file) is None]
        raise Error(
            f"smallnorb is not downloaded for you. Put {', '.join(missing)}, gzipped or not, in"
            f" {data_dir or 'a folder, and pass it as --data-dir'}."
        )
    splits = []
    for images, labels in (paths[:2], paths[2:]):
        pairs = read_matrix(images)
        if pairs.ndim != 4 or pairs.dtype != np.uint8:
            raise Error(f"{images} does not hold pairs of images. {arrays.REPLACE_IT}")
        splits.append(arrays.to_examples(pairs[:, 0], read_matrix(labels), images))
    return arrays.to_dataset(splits[0], splits[1], (1, *pairs.shape[2:]), data_dir)
