"""Answers of a model that takes rows of features, pictures or arrays."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from wlra_compress.calibration.running.batches import device_of
from wlra_compress.calibration.running.outputs import prediction
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.models import input_kind
from wlra_compress.progress import track
from wlra_compress.tasks.datasets import READERS, is_npz, read_dataset
from wlra_compress.tasks.datasets.arrays import to_examples
from wlra_compress.tasks.datasets.features import hints_for, new_rows
from wlra_compress.tasks.datasets.images import images_in, is_image_name, pictures_for
from wlra_compress.tasks.datasets.npz import are_bytes, read_inputs
from wlra_compress.tasks.examples import BATCH_SIZE, Dataset, Examples, no_labels
from wlra_compress.tasks.labels import Request
from wlra_compress.tasks.opening import request_for
from wlra_compress.tasks.pictures import PictureSource, opened, read_picture, upright_size
from wlra_compress.tasks.predicting.answers import (
    Answers,
    as_classes,
    as_configured,
    as_numbers,
    check_finite,
)
from wlra_compress.tasks.predicting.given import NAME, as_given, table_of, unknown_form
from wlra_compress.tasks.readers.models import Loaded
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.supervised import InputShape, as_pictures, normalized, probe
from wlra_compress.tasks.tabular.columns import Columns
from wlra_compress.tasks.tabular.records import read_table
from wlra_compress.tasks.tabular.table import Table
from wlra_compress.text import find_name

_BATCH_VALUES = 2**21
_UNKNOWN = (
    "The model was saved with no labels, so its outputs are taken for scores of classes that are "
    "numbered from 0. If they are something else, ask for the raw outputs."
)


@dataclass(frozen=True)
class _Inputs:
    rows: Table
    batches: Iterable[Tensor]
    """Each has the shape (examples, ...)."""
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def answer_arrays(loaded: Loaded, data: Any, settings: Settings, raw: bool) -> Answers:
    model, known = loaded.model, loaded.preprocessing
    inputs, parts = _inputs(data, request_for(loaded, settings), settings), []
    takes_images, forms = input_kind(model) == "images", dict[tuple[int, ...], InputShape]()
    encodes = known.outputs == 0 or (takes_images and not known.class_names)
    for batch in track(inputs.batches, "Predicting", show=True):
        shape = tuple(batch.shape[1:])
        batch = normalized(batch.flatten(1), settings.scaling() or known.normalize)
        if shape not in forms:
            forms[shape] = probe(model, _unlabelled(batch, shape))[0]
        output = model(forms[shape].of(batch).to(device_of(model)))
        pooled = getattr(output, "pooler_output", None) if encodes else None
        parts.append(prediction(output if pooled is None else pooled).reshape(len(batch), -1).cpu())
    if len({part.shape[1] for part in parts}) > 1:
        raise Error("The size of the outputs depends on the picture's. Pass pictures of one size.")
    outputs, warnings = check_finite(torch.cat(parts), inputs.rows), [*inputs.warnings]
    if raw or encodes:
        columns = {"output" if raw else "embedding": outputs.numpy()}
    elif takes_images and outputs.shape[1] == len(known.class_names):
        columns = as_configured(outputs, model, known.class_names, bool(known.regression))
    elif known.regression or (outputs.shape[1] == 1 and len(known.class_names) != 2):
        columns = as_numbers(outputs)
    else:
        columns = as_classes(outputs, known.class_names, _are_probabilities(model, outputs))
        if known.regression is None and not known.class_names:
            warnings.append(_UNKNOWN)
    return Answers(inputs.rows, columns, [*inputs.notes, *loaded.notes], warnings)


def _are_probabilities(model: nn.Module, outputs: Tensor) -> bool:
    if not ((outputs >= 0) & (outputs <= 1)).all():
        return False
    *_, last = model.modules()
    adds_up = outputs.shape[1] > 1 and bool(((outputs.sum(1) - 1).abs() < 1e-5).all())
    return adds_up or isinstance(last, nn.Sigmoid)


def _inputs(data: Any, request: Request, settings: Settings) -> _Inputs:
    known, hints = request.known, hints_for(request, predicts=True)
    if isinstance(data, str) and find_name(data, READERS) and not Path(data).is_file():
        named = read_dataset(data, settings.data_dir, request)
        inputs = _of_array(named.test.inputs.view(-1, *named.shape), request, settings)
        return replace(inputs, notes=["Its test split is read.", *inputs.notes])
    if isinstance(data := as_given(data), Path):
        if not data.exists():
            raise Error(f"Could not read {data}: there is no such file. Check the path.")
        if is_npz(data.name):
            return _of_array(read_inputs(data), request, settings)
        if data.is_dir() or is_image_name(data):
            if not (paths := images_in(data) if data.is_dir() else [data]):
                raise Error(f"There are no images in {data}. Pass a folder of JPEG or PNG files.")
            return _of_pictures(paths, request, settings)
        return _of_table(Columns.of(read_table(data, hints)), request, settings)
    if not isinstance(data, Columns):
        if all(isinstance(each, str | os.PathLike | Image.Image) for each in data[:1]):
            if known.features:
                raise unknown_form(data, "rows of a table")
            sources = [x if isinstance(x, Image.Image) else Path(x).expanduser() for x in data]
            return _of_pictures(sources, request, settings)
        if not known.features:
            return _of_array(data, request, settings)
        rows = data.tolist() if hasattr(data, "tolist") else data
        if any(not hasattr(row, "__len__") or len(row) != len(known.features) for row in rows):
            names = ", ".join(feature.name for feature in known.features)
            raise Error(f"Each row needs a value for {names:.300}. Pass a list of such rows.")
        data = replace(table_of(dict(enumerate(zip(*rows, strict=True)))), has_header=False)
    return _of_table(data.with_decimal(hints), request, settings)


def _of_table(data: Columns, request: Request, settings: Settings) -> _Inputs:
    values, notes, warnings = new_rows(data, request)
    batches = values.split(_batch_size(values.shape[1:], settings))
    return _Inputs(data, batches, notes, warnings)


def _of_pictures(sources: Sequence[PictureSource], request: Request, settings: Settings) -> _Inputs:
    if request.known.features:
        raise Error("The model takes rows of a table, and the data is pictures. Pass a table.")
    pictures = pictures_for(sources, request)

    def read(source: PictureSource) -> Tensor:
        if pictures.processor is None or pictures.processor.has_one_size:
            return read_picture(source, pictures)
        with opened(source) as image:
            crop = pictures.processor.size_for(upright_size(image))
        return read_picture(source, pictures.model_copy(update={"crop": crop}))

    def batches() -> Iterator[Tensor]:
        for shape, alike in groupby(map(read, sources), key=lambda picture: picture.shape):
            while batch := list(islice(alike, _batch_size(shape, settings))):
                yield torch.stack(batch)

    rows = table_of({"file": [str(s) if isinstance(s, Path) else "" for s in sources]})
    return _Inputs(rows, batches(), [f"The images are {pictures}."])


def _of_array(data: Any, request: Request, settings: Settings) -> _Inputs:
    array = data.detach().cpu().numpy() if isinstance(data, Tensor) else np.asarray(data)
    if array.dtype.kind not in "biuf":
        raise unknown_form(data, "numbers")
    examples = to_examples(array, np.empty((len(array), 0)), NAME, are_bytes(array))
    found = _unlabelled(examples.inputs, array.shape[1:] or (1,))
    found = as_pictures(found, pictures) if (pictures := request.known.pictures) else found
    batches = found.train.inputs.view(-1, *found.shape).split(_batch_size(found.shape, settings))
    return _Inputs(table_of({"row": range(1, len(array) + 1)}), batches, found.notes)


def _unlabelled(inputs: Tensor, shape: tuple[int, ...]) -> Dataset:
    examples = Examples(inputs, no_labels(len(inputs)))
    return Dataset(examples, examples.take(slice(1)), shape)


def _batch_size(shape: Sequence[int], settings: Settings) -> int:
    return settings.batch_size or max(1, min(8 * BATCH_SIZE, _BATCH_VALUES // math.prod(shape)))
