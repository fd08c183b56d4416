"""Writers of small data files, from each format's description."""

import gzip
import struct

import numpy as np

NORB_TRAIN = "smallnorb-5x46789x9x18x6x2x96x96-training"
NORB_TEST = "smallnorb-5x01235x9x18x6x2x96x96-testing"
TISSUES = ["TUMOR", "STROMA", "COMPLEX", "LYMPHO", "DEBRIS", "MUCOSA", "ADIPOSE", "EMPTY"]


def pixels(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, dtype=np.uint8)


def idx_bytes(array):
    sizes = struct.pack(f">{array.ndim}I", *array.shape)
    return bytes([0, 0, 8, array.ndim]) + sizes + array.astype(np.uint8).tobytes()


def norb_bytes(array):
    magic = 0x1E3D4C55 if array.dtype == np.uint8 else 0x1E3D4C54
    sizes = [*array.shape, *[1] * (3 - array.ndim)]
    return struct.pack(f"<{2 + len(sizes)}i", magic, array.ndim, *sizes) + array.tobytes()


def mnist_files(images, labels):
    """The four gzipped files by name. The test split is the first three examples."""
    return {
        f"{split}-{part}-ubyte.gz": gzip.compress(idx_bytes(array[rows]))
        for split, rows in (("train", slice(None)), ("t10k", slice(3)))
        for part, array in (("images-idx3", images), ("labels-idx1", labels))
    }


def write_files(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)


def write_smallnorb(folder, pairs, labels):
    files = {
        f"{split}-{part}.mat": norb_bytes(array[rows])
        for split, rows in ((NORB_TRAIN, slice(None)), (NORB_TEST, slice(3)))
        for part, array in (("dat", pairs), ("cat", labels.astype("<i4")))
    }
    write_files(folder, files)


def write_tiles(folder, each=2):
    """Tiles whose red channel is their class number, and whose green one rises to the right."""
    from PIL import Image

    root = folder / "Kather_texture_2016_image_tiles_5000"
    for label, tissue in enumerate(TISSUES):
        tile = np.zeros((150, 150, 3), np.uint8)
        tile[..., 0], tile[..., 1] = label, np.arange(150)
        (root / f"0{label + 1}_{tissue}").mkdir(parents=True)
        for number in range(each):
            Image.fromarray(tile).save(root / f"0{label + 1}_{tissue}" / f"{number}.tif")
    return root
