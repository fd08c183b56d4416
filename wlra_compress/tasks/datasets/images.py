"""A folder of images, with or without a folder for each class."""

from collections.abc import Collection, Sequence
from pathlib import Path

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.progress import track
from wlra_compress.tasks.examples import TEST_SHARE, Dataset, Examples, no_labels, stratified_rows
from wlra_compress.tasks.labels import Classes, Request, describe_classes
from wlra_compress.tasks.pictures import (
    PictureSource,
    depth_of,
    opened,
    read_picture,
    shades_in,
    upright_size,
)
from wlra_compress.tasks.preprocessing import Pictures

MAX_VALUES = 2**28
"""If a split's images have more values than this, an even sample of them is read."""

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif", ".ppm", ".pgm"}
_TESTS = ("test", "val", "valid", "validation")


def read_images(root: Path, request: Request) -> Dataset:
    folders = _split_folders(root)
    groups = [images_in(folder) for folder in folders]
    if not (paths := [path for group in groups for path in group]):
        raise Error(f"There are no images in {root}. Pass a folder of JPEG or PNG files.")
    places = [
        p.relative_to(f).parts[:-1] for f, group in zip(folders, groups, strict=True) for p in group
    ]
    labels, names, notes = _labels([parts[0] if parts else "" for parts in places], request.classes)
    splits: Sequence[Tensor] = torch.arange(len(paths)).split([len(group) for group in groups])
    if len(splits) == 1:
        splits = stratified_rows(labels, TEST_SHARE)
    pictures = pictures_for(paths, request)
    shape = len(pictures.mean), *pictures.crop
    most, examples = max(1, MAX_VALUES // torch.Size(shape).numel()), []
    for rows in splits:
        if len(rows) > most:
            notes.append(f"{most:,} of the {len(rows):,} images of a split are read.")
            rows = rows[stratified_rows(labels[rows], most / len(rows))[1]]
        inputs = torch.empty(len(rows), *shape)
        for place, row in enumerate(track(rows.tolist(), "Reading images", show=True)):
            inputs[place] = read_picture(paths[row], pictures)
        examples.append(Examples(inputs.flatten(1), labels[rows]))
    known = request.known.updated(pictures=pictures, class_names=names)
    notes.insert(0, f"{len(paths):,} images, {pictures}.")
    notes += [
        f"In {kind} pixels, {a:g} is black and {b:g} white."
        for kind, (a, b) in pictures.shades.items()
    ]
    return Dataset(examples[0], examples[1], shape, known, notes)


def images_in(folder: Path) -> list[Path]:
    return files_in(folder, _SUFFIXES)


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """List such files in and below `folder`, without hidden ones such as macOS leaves."""
    found = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "__MACOSX")):
            continue
        if path.is_dir() and not folder.resolve().is_relative_to(path.resolve()):
            found += files_in(path, suffixes)
        elif path.suffix.lower() in suffixes:
            found.append(path)
    return found


def is_image_name(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def _split_folders(root: Path) -> list[Path]:
    inner = {p.name.lower(): p for p in root.iterdir() if p.is_dir() and images_in(p)}
    if tests := [inner[name] for name in _TESTS if name in inner and "train" in inner]:
        # A competition's test folder has no classes, where its validation folder does.
        return [inner["train"], max(tests, key=lambda t: any(p.is_dir() for p in t.iterdir()))]
    # An archive unpacks into a folder of its own name.
    only = [*inner.values()][:1] if len(inner) == 1 else []
    if only and len(images_in(only[0])) == len(images_in(root)):
        return _split_folders(only[0])
    return [root]


def _labels(folders: list[str], classes: Classes) -> tuple[Tensor, list[str], list[str]]:
    """Return the labels, the names of the classes, and notes."""
    found, why = sorted(set(folders)), "Not all of them are in class folders"
    if "" not in found:
        classes = Classes(2, classes.names) if classes.count == 1 else classes
        numbers = classes.numbered(found)
        named = classes.names or any(name.isdigit() for name in found)
        if not named and len(numbers) == len(found):
            # torchvision's ImageFolder puts capitals first.
            numbers = {name: number for number, name in enumerate(found)}
        if not (unknown := [name for name in found if name not in numbers]):
            labels = torch.tensor([numbers[name] for name in folders])
            return labels, classes.names_for(numbers), describe_classes(numbers)
        why = f"The folder {unknown[0]!r} is none of the model's classes"
    note = "They have no class folders" if found == [""] else why
    return no_labels(len(folders)), [*classes.names], [f"{note}, so there are no labels."]


def pictures_for(sources: Sequence[PictureSource], request: Request) -> Pictures:
    """Take the model's preprocessing, or else the images as they are."""
    usual = request.known.pictures
    shades = shades_in(sources, usual.shades if usual else {}, fit=usual is None)
    return _sized(sources, request).model_copy(update={"shades": shades})


def _sized(sources: Sequence[PictureSource], request: Request) -> Pictures:
    side, usual = request.image_size, request.known.pictures
    if usual is not None and side is None:
        return usual
    if usual is not None and side is not None:
        margin = usual.resize / usual.crop[0] if isinstance(usual.resize, int) else 1
        sized = usual.model_copy(update={"resize": round(side * margin), "crop": (side, side)})
        return sized if usual.processor is None else sized.through(usual.processor)
    sizes, grey = dict[tuple[int, int], PictureSource](), True
    for source in sources:
        with opened(source) as image:
            if side is None:
                sizes.setdefault(upright_size(image), source)
            grey = grey and (image.mode in ("1", "L", "LA") or bool(depth_of(image)))
    if side is None and len(sizes) > 1:
        first, second = (f"{path} is {w} x {h}" for (h, w), path in [*sizes.items()][:2])
        raise Error(
            f"{first}, and {second}. Pass the side that the model takes, as in `image_size=64`."
        )
    crop = (side, side) if side else next(iter(sizes))
    if max(crop) > 4096:
        raise Error(f"The images are {crop[1]} x {crop[0]}. Scale them, as with `image_size=224`.")
    wanted = request.channels or (request.width or 0) / (crop[0] * crop[1])
    channels = int(wanted) if wanted in (1, 3) else 1 if grey else 3
    return Pictures(resize=side or crop, crop=crop, mean=[0] * channels, std=[1] * channels)
