import gzip
import random
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tests.tasks import formats
from wlra_compress import Error
from wlra_compress.recipe import load_dataset
from wlra_compress.tasks.datasets.idx import read_idx
from wlra_compress.tasks.datasets.norb import read_matrix

IMAGES, LABELS = formats.pixels(10, 4, 6), np.arange(10) % 5
FILES = formats.mnist_files(IMAGES, LABELS)


def assert_holds(examples, images=IMAGES, labels=LABELS):
    assert_close(examples.inputs, torch.tensor(images).flatten(1) / 255)
    assert_close(examples.labels, torch.tensor(labels))


@pytest.mark.parametrize("name", ["MNIST", "Fashion-MNIST"])
def test_real_test_split_equals_torchvisions_reading(name, data_dir, tmp_path):
    from torchvision.datasets.mnist import read_image_file, read_label_file

    for packed in (data_dir / name.replace("-", "") / "raw").glob("t10k-*"):
        (tmp_path / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    data = load_dataset(name, data_dir)
    assert (data.train.inputs.shape, data.classes, data.shape) == ((60000, 784), 10, (1, 28, 28))
    images = read_image_file(tmp_path / "t10k-images-idx3-ubyte")
    labels = read_label_file(tmp_path / "t10k-labels-idx1-ubyte")
    assert_holds(data.test, images.numpy(), labels.numpy())


@pytest.mark.parametrize("place", ["MNIST/raw", "MNIST", "raw", "."])
@pytest.mark.parametrize("form", ["gzipped", "plain", "dotted", "unpacked by a browser"])
def test_idx_files_are_read_in_place(tmp_path, place, form):
    plain = {name: gzip.decompress(content) for name, content in FILES.items()}
    files = {
        "gzipped": FILES,
        "plain": {name[:-3]: content for name, content in plain.items()},
        "dotted": {name[:-3].replace("-idx", ".idx"): content for name, content in plain.items()},
        "unpacked by a browser": plain,
    }[form]
    formats.write_files(tmp_path / place, files)
    before = set(tmp_path.rglob("*"))
    assert_holds(load_dataset("mnist", tmp_path).train)
    assert set(tmp_path.rglob("*")) == before


def test_a_missing_file_is_named_with_its_place(tmp_path):
    formats.write_files(tmp_path / "MNIST/raw", dict(list(FILES.items())[:3]))
    with pytest.raises(Error, match=r"Put t10k-labels-idx1-ubyte.gz in .*MNIST.raw"):
        load_dataset("mnist", tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FILES["train-images-idx3-ubyte.gz"][:100], "Could not read"),
        (formats.idx_bytes(IMAGES)[:-1], "cut off"),
        (formats.idx_bytes(IMAGES) + b"\0", "longer than its header"),
        (b"<html>Not found</html>", "not a 3-D IDX file"),
        (formats.idx_bytes(IMAGES[:9]), "9 examples but 10 labels"),
        (formats.idx_bytes(IMAGES[:0]), "holds no examples"),
        (formats.idx_bytes(IMAGES[:, :2]), "12 values in a training example but 24"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_idx_files_are_refused(tmp_path, content, message):
    formats.write_files(tmp_path, FILES | {"train-images-idx3-ubyte.gz": content})
    with pytest.raises(Error, match=message):
        load_dataset("mnist", tmp_path)


def test_smallnorb_gives_the_first_camera(tmp_path):
    pairs = formats.pixels(10, 2, 96, 96)
    formats.write_smallnorb(tmp_path / "smallnorb", pairs, LABELS)
    data = load_dataset("smallNORB", tmp_path)
    assert (data.shape, data.classes) == ((1, 96, 96), 5)
    assert_holds(data.train, pairs[:, 0])
    assert_holds(data.test, pairs[:3, 0], LABELS[:3])


def test_a_norb_vector_has_three_sizes_in_its_header(tmp_path):
    header = "544c3d1e 01000000 02000000 01000000 01000000"
    (tmp_path / "cat.mat").write_bytes(bytes.fromhex(f"{header} 04000000 03000000"))
    assert read_matrix(tmp_path / "cat.mat").tolist() == [4, 3]


def test_tiles_take_their_class_from_their_folder(tmp_path):
    root = formats.write_tiles(tmp_path)
    (root / "01_TUMOR" / "._0.tif").write_bytes(b"left by macOS")
    (root / "01_TUMOR" / "Thumbs.db").write_bytes(b"left by Windows")
    data = load_dataset("colorectal-histology", tmp_path)
    assert (len(data.train.labels), len(data.test.labels), data.classes) == (13, 3, 8)
    for inputs, labels in (data.train, data.test):
        tiles = (255 * inputs.view(-1, *data.shape)).round().long()
        assert_close(tiles[:, 0, 0, 0], labels)
        assert_close(tiles[0, 1, 0], torch.arange(150))


def test_bad_tiles_are_named(tmp_path):
    tile = formats.write_tiles(tmp_path, each=1) / "03_COMPLEX" / "0.tif"
    Image.new("RGB", (151, 150)).save(tile)
    with pytest.raises(Error, match=r"0\.tif is 151 x 150"):
        load_dataset("colorectal_histology", tmp_path)
    tile.write_bytes(b"II*\0")
    with pytest.raises(Error, match=r"Could not read .*0\.tif"):
        load_dataset("colorectal_histology", tmp_path)
    tile.unlink()
    with pytest.raises(Error, match=r"no images in .*03_COMPLEX"):
        load_dataset("colorectal_histology", tmp_path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("smallnorb", "Put smallnorb-5x46789.*--data-dir"),
        ("colorectal_histology", "Unpack Kather.*--data-dir"),
        ("minst", "Did you mean 'mnist'"),
        ("absent.npz", "There is no file"),
    ],
)
def test_data_that_is_not_there(name, message):
    with pytest.raises(Error, match=message):
        load_dataset(name)


def test_digits_are_scaled_and_split_the_same_way_each_time():
    data, again = load_dataset("digits"), load_dataset("digits")
    assert (len(data.train.labels), len(data.test.labels)) == (1438, 359)
    assert (data.train.inputs.min(), data.train.inputs.max()) == (0, 1)
    assert_close(data.test, again.test)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(Error, match=r'pip install "\.\[demo\]"'):
        load_dataset("digits")


@pytest.mark.parametrize(
    ("inputs", "labels"),
    [
        (IMAGES, LABELS),
        (IMAGES / 255, LABELS.astype(np.float64)),
        ((IMAGES / 255).reshape(10, -1).astype(">f4"), LABELS[:, None]),
        (np.asfortranarray(IMAGES), np.eye(5)[LABELS]),
    ],
    ids=["bytes", "float64", "flat, big-endian, a column", "Fortran order, one-hot"],
)
@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_forms_give_the_same_examples(tmp_path, inputs, labels, save):
    save(tmp_path / "a.npz", X_train=inputs, y_train=labels, X_test=inputs, y_test=labels)
    assert_holds(load_dataset(str(tmp_path / "a.npz")).test)


def test_an_npz_with_no_test_split_shares_no_example_between_splits(tmp_path):
    np.savez(tmp_path / "a.npz", images=np.arange(10.0), labels=np.arange(10))
    data = load_dataset(str(tmp_path / "a.npz"))
    assert len(data.test.labels) == 2
    assert sorted([*data.train.labels.tolist(), *data.test.labels.tolist()]) == list(range(10))
    assert_close(data.train.inputs[:, 0].long(), data.train.labels)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": IMAGES, "b": LABELS}, r"\['a', 'b'\]. It needs x and y"),
        ({"x": IMAGES, "y": LABELS[:5]}, "10 examples but 5 labels"),
        ({"x": IMAGES, "y": LABELS - 1}, "Label 0 .* is -1"),
        ({"x": IMAGES, "y": LABELS * 10**9}, "no class number"),
        ({"x": IMAGES, "y": np.ones((10, 3))}, "not one-hot"),
        ({"x": IMAGES.astype(object), "y": LABELS}, "not numbers"),
        ({"x": np.where(LABELS == 3, np.nan, 0), "y": LABELS}, "Example 3 .* NaN"),
        ({"x": IMAGES[:1], "y": LABELS[:1]}, "too few examples"),
    ],
)
def test_npz_refusals_name_the_cause(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(Error, match=message):
        load_dataset(str(tmp_path / "a.npz"))


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(rng.choice([24, len(content) + 1]))
        new = rng.choice([b"", b"\0", b"\xff\xff\xff\x7f", b"\xff" * 4, rng.randbytes(1)])
        content[place : place + rng.choice([len(new), len(new), 1, 1000])] = new
    return bytes(content)


@pytest.mark.parametrize(
    ("read", "clean"),
    [
        (lambda path: read_idx(path, 3), formats.idx_bytes(IMAGES)),
        (read_matrix, formats.norb_bytes(formats.pixels(3, 2, 4, 4))),
        (read_matrix, formats.norb_bytes(LABELS.astype("<i4"))),
    ],
    ids=["idx", "norb images", "norb labels"],
)
def test_fuzzed_files_are_read_whole_or_refused_on_purpose(tmp_path, read, clean):
    rng, path, accepted = random.Random(0), tmp_path / "fuzzed", 0
    for _ in range(500):
        path.write_bytes(content := mutated(clean, rng))
        try:
            assert content.endswith(read(path).tobytes())
            accepted += 1
        except Error as refusal:
            assert refusal.__cause__ is None
    assert 0 < accepted < 500

    path.write_bytes(clean)
    expected = read(path)
    for _ in range(200):
        path.write_bytes(mutated(gzip.compress(clean, mtime=0), rng))
        try:
            assert np.array_equal(read(path), expected)
        except Error as refusal:
            assert "fuzzed" in str(refusal)
