"""Pictures of any depth, rotation and shape, and a model's own image processor."""

import struct

import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from torchvision.transforms import functional as transforms

from wlra_compress.hosts.transformers.pictures import ImageProcessor
from wlra_compress.recipe import load_dataset
from wlra_compress.tasks.datasets.images import pictures_for
from wlra_compress.tasks.labels import Request
from wlra_compress.tasks.pictures import prepared, read_picture
from wlra_compress.tasks.preprocessing import Pictures, Preprocessing

SHADES = np.random.default_rng(0).random((6, 4, 5)) * np.linspace(0.1, 1, 6)[:, None, None]
PHOTO = Image.fromarray(np.random.default_rng(0).integers(256, size=(50, 70, 3), dtype=np.uint8))


@pytest.mark.parametrize(
    ("dtype", "white", "suffix"),
    [
        ("u2", 2**16 - 1, "png"),
        ("u2", 2**12 - 1, "tif"),
        (">u2", 2**16 - 1, "tif"),
        ("i4", 2**16 - 1, "pgm"),
        ("i4", 2**16 - 1, "tif"),
        ("i4", 2**31 - 1, "tif"),
        ("f4", 1, "tif"),
        ("f4", 255, "tif"),
    ],
)
def test_deep_pictures_keep_their_shades_also_one_by_one(dtype, white, suffix, tmp_path):
    paths = [tmp_path / f"{number}.{suffix}" for number in range(6)]
    for path, shades in zip(paths, SHADES, strict=True):
        Image.fromarray((white * shades).astype(dtype)).save(path)
    known = Preprocessing(pictures=pictures_for(paths, Request()))
    saved = Request(known=Preprocessing.model_validate_json(known.model_dump_json()))
    found = [read_picture(path, pictures_for([path], saved)) for path in paths]
    assert torch.cat(found).numpy() == pytest.approx(SHADES, abs=1 / 4000)


def test_signed_pictures_run_from_their_lowest_value():
    image = Image.fromarray(np.array([[-1000, 0, 3000, np.nan]], np.float32))
    found = read_picture(image, pictures_for([image], Request()))
    assert found.flatten().tolist() == pytest.approx([0, 1000 / 5095, 4000 / 5095, 0])


def test_unsigned_pixels_of_32_bits_do_not_wrap(tmp_path):
    pixels = np.array([[0, 2**30, 2**32 - 1]], np.uint32)
    Image.fromarray(pixels.view(np.int32)).save(path := tmp_path / "a.tif")
    sample_format = struct.pack("<HHI", 339, 3, 1)
    path.write_bytes(path.read_bytes().replace(sample_format + b"\2", sample_format + b"\1"))
    found = read_picture(path, pictures_for([path], Request()))
    assert found.flatten().tolist() == pytest.approx([0, 0.25, 1])


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_sizes_are_taken_after_rotation(suffix, tmp_path):
    (exif := Image.Exif())[0x0112] = 6
    PHOTO.rotate(90, expand=True).save(tmp_path / f"a.{suffix}", exif=exif, lossless=True)
    PHOTO.save(tmp_path / "b.png")
    data = load_dataset(str(tmp_path))
    assert data.shape == (3, 50, 70)
    assert torch.equal(data.train.inputs, data.test.inputs)


def test_only_the_middle_of_a_strip_is_scaled(monkeypatch):
    strip = Image.fromarray(np.arange(10_000).astype(np.uint8)[None])
    pictures = Pictures(resize=8, crop=(8, 8), mean=[0], std=[1])
    expected = transforms.to_tensor(transforms.center_crop(transforms.resize(strip, 8), 8))
    resize, widths = transforms.resize, []
    monkeypatch.setattr(transforms, "resize", lambda x, *a: widths.append(x.width) or resize(x, *a))
    assert (torch.equal(prepared(strip, pictures), expected), widths) == (True, [16])


@pytest.mark.parametrize("family", ["MobileViT", "Levit", "PoolFormer", "EfficientNet"])
def test_a_models_own_processor_runs(family):
    processor = getattr(transformers, f"{family}ImageProcessor")()
    own = ImageProcessor(processor, 3)
    pictures = Pictures(resize=own.size, crop=own.size, mean=[0], std=[1]).through(own)
    expected = processor(PHOTO, return_tensors="pt")["pixel_values"]
    assert torch.equal(read_picture(PHOTO, pictures), expected[0])
    assert torch.equal(prepared(transforms.to_tensor(PHOTO)[None], pictures), expected)
    smaller = pictures_for([], Request(known=Preprocessing(pictures=pictures), image_size=32))
    assert smaller.processor.size == (32, 32)
