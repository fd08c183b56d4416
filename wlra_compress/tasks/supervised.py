"""A model of arrays or images, and a data set brought to the form that it takes."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.batches import device_of
from wlra_compress.calibration.running.outputs import prediction
from wlra_compress.errors import Error
from wlra_compress.layers.dtypes import cast_for_work
from wlra_compress.tasks.datasets.arrays import check_shape
from wlra_compress.tasks.examples import (
    BATCH_SIZE,
    Batches,
    Dataset,
    Examples,
    no_labels,
    shuffled_rows,
)
from wlra_compress.tasks.pictures import prepared
from wlra_compress.tasks.preprocessing import Normalize, Pictures
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.task import VALIDATION_SHARE, SplitName, Task, TaskMetric

CALIBRATION_EXAMPLES = 10_000
_CALIBRATION_VALUES, _BATCH_VALUES = 2**25, 2**21
"""The most pixel values in the calibration data, and in one batch."""


class InputShape(NamedTuple):
    """The shape in which a model takes one example."""

    shape: tuple[int, ...]
    channels_last: bool = False

    def of(self, inputs: Tensor) -> Tensor:
        inputs = inputs.view(-1, *self.shape)
        return inputs.movedim(-1, 1).contiguous() if self.channels_last else inputs


class Supervised:
    """The splits of `data` for `model`, which must be in eval mode."""

    def __init__(self, model: nn.Module, data: Dataset, settings: Settings) -> None:
        self._model, self._settings, self._notes = model, settings, [*data.notes]
        if settings.dtype not in ("auto", "float32"):
            raise Error(f"--dtype {settings.dtype} is for text models. Leave it out for arrays.")
        self._dtypes = cast_for_work(model, settings.dtype, settings.device)
        normalize = settings.scaling() or data.preprocessing.normalize
        self._preprocessing = data.preprocessing.updated(normalize=normalize)
        if normalize and not settings.scaling():
            is_scalar = isinstance(normalize[0], float)
            mean, std = (f"{x:g}" for x in normalize) if is_scalar else ("mean", "std")
            self._notes.append(f"Inputs are (x - {mean}) / {std}, as the model was saved with.")
        self._input_shape, self._outputs = probe(model, data)
        if self._input_shape.channels_last:
            self._notes.append("Its channels are last, and are moved first.")
        self._metric = _metric(data, self._outputs)
        self._classes = max(2, math.prod(self._outputs)) if self._metric == "accuracy" else 0
        self._first_label = _first_label(data, self._classes) if self._classes else 0
        if self._metric in ("accuracy", "r2"):
            self._preprocessing = self._preprocessing.updated(regression=self._metric == "r2")
        # Predictions need to know what the labels were, where the outputs do not show it.
        if not self._preprocessing.class_names and (
            self._first_label or self._classes > math.prod(self._outputs)
        ):
            names = range(self._first_label, self._first_label + self._classes)
            self._preprocessing = self._preprocessing.updated(class_names=list(map(str, names)))
        self._test = self._prepared(data.test)
        self.train = self._validation = self._prepared(data.train)
        if settings.max_drop is not None:
            self.train, self._validation = self.train.split(VALIDATION_SHARE)
        values = data.features if self._preprocessing.pictures else 1
        self._batch_size = settings.batch_size or max(1, min(BATCH_SIZE, _BATCH_VALUES // values))
        usual = max(BATCH_SIZE, min(CALIBRATION_EXAMPLES, _CALIBRATION_VALUES // values))
        self._examples = settings.examples or usual

    def task(self) -> Task:
        task = Task(self._model, self._batches, self._metric, self._dtypes)
        chance = 1 / self._classes if self._classes else 0.0
        return replace(task, chance=chance, preprocessing=self._preprocessing, notes=self._notes)

    def _prepared(self, examples: Examples) -> Examples:
        inputs = self._input_shape.of(normalized(examples.inputs, self._preprocessing.normalize))
        labels = examples.labels
        if self._metric == "r2":
            return Examples(inputs, labels.float().view(len(inputs), *self._outputs))
        labels = labels - self._first_label if self._classes else no_labels(len(inputs))
        return Examples(inputs, labels)

    def _batches(self, split: SplitName) -> Batches:
        seed, examples = self._settings.seed, self.train
        match split:
            case "calibration" | "example":
                rows = shuffled_rows(len(examples.labels), seed)
                examples = examples.take(rows[: self._examples])
            case "validation":
                examples = self._validation
            case "test":
                examples = self._test
            case "all":
                examples = Examples(*map(torch.cat, zip(self.train, self._test, strict=True)))
        parts = examples if examples.labels.numel() else [examples.inputs]
        return Batches(*parts, size=self._batch_size, seed=seed if split == "tuning" else None)


def normalized(inputs: Tensor, normalize: Normalize | None) -> Tensor:
    """Return (x - mean) / std for (examples, values)."""
    if normalize is None:
        return inputs
    mean, std = map(inputs.new_tensor, normalize)
    if mean.ndim and len(mean) != inputs.shape[1]:
        raise Error(
            f"`mean` and `std` are for {len(mean):,} columns, and the data has {inputs.shape[1]:,}."
            " Give a number for each, in the order of the model's inputs."
        )
    return inputs.sub(mean).div_(std)


def as_pictures(data: Dataset, pictures: Pictures) -> Dataset:
    """Preprocess arrays of pixels as the model's own images were."""
    shape, channels = (1, *data.shape) if len(data.shape) == 2 else data.shape, len(pictures.mean)
    if len(shape) != 3 or not {shape[0], shape[2]} & {1, 3}:
        return data
    if any(split.inputs.min() < 0 or split.inputs.max() > 255 for split in (data.train, data.test)):
        note = "Its values are no pixels from 0 to 1, so they are taken as preprocessed."
        return replace(data, notes=[*data.notes, note])
    form, new = InputShape(shape, shape[0] not in (1, 3)), (channels, *pictures.crop)
    white = 255 if max(data.train.inputs.max(), data.test.inputs.max()) > 1 else 1

    def changed(split: Examples) -> Examples:
        check_shape((len(split.labels), *new), "The data, at the model's size,")
        images = form.of(split.inputs) / white
        images = images.mean(1, True) if channels == 1 else images.expand(-1, channels, -1, -1)
        return Examples(prepared(images, pictures).flatten(1), split.labels)

    notes = [*data.notes, f"Its images are {pictures}."]
    return replace(data, train=changed(data.train), test=changed(data.test), shape=new, notes=notes)


def probe(model: nn.Module, data: Dataset) -> tuple[InputShape, tuple[int, ...]]:
    """Find by trial the shape in which `model` takes an example, and the shape of its output."""
    sample, shape = data.train.inputs[[0, 0]].to(device_of(model)), tuple(data.shape)
    forms = [InputShape(shape), InputShape((data.features,)), InputShape((1, *shape))]
    forms += [InputShape(shape, channels_last=True)] if len(shape) > 1 else []
    forms, failures, fits = list(dict.fromkeys(forms)), list[Exception](), []
    for form in forms:
        try:
            with torch.no_grad():
                scores = prediction(model(form.of(sample)))
            if scores.shape[:1] == (2,) and (scores.ndim <= 2 or data.train.labels.ndim > 1):
                fits.append((form, tuple(scores.shape[1:])))
            else:
                failures.append(Error(f"2 examples give outputs of shape {tuple(scores.shape)}"))
        except Exception as failure:
            failures.append(failure)
    if fits:
        # A linear layer also takes each row of an image, and then gives more than one row.
        return min(fits, key=lambda found: len(found[1]) > 1)
    first = next(model.children(), None) if isinstance(model, nn.Sequential) else None
    width = getattr(first, "in_features", data.features)
    if width != data.features:
        raise Error(
            f"The model takes {width:,} inputs, but the data has {data.features:,} values in an"
            " example. Pass the data that the model was trained on."
        )
    tried = "; ".join(f"as {f.shape}: {why}" for f, why in zip(forms[:3], failures, strict=False))
    raise Error(
        f"The model does not take these examples ({tried})."
        " Pass the data that it was trained on, in the shape that it takes."
    ) from failures[0]


def _metric(data: Dataset, outputs: tuple[int, ...]) -> TaskMetric:
    labels, count = data.train.labels, math.prod(outputs)
    if not labels.numel():
        return "agreement" if data.preprocessing.class_names and len(outputs) == 1 else "fidelity"
    if not labels.is_floating_point():
        # One score is the log-odds of two classes, or else a count.
        return "r2" if count == 1 and data.classes > 2 else "accuracy"
    if labels.shape[1] != count:
        raise Error(
            f"The labels are {labels.shape[1]} real numbers an example, such as "
            f"{float(labels[0, 0]):g}, but the model has {count} outputs. Give class numbers, or "
            "one target for each output."
        )
    return "r2"


def _first_label(data: Dataset, classes: int) -> int:
    lowest, highest = data.label_range
    if (lowest, highest) == (1, classes):
        return 1
    if highest >= classes:
        raise Error(
            f"The labels run from {lowest} to {highest}, but the model tells {classes} classes"
            f" apart. Number them from 0 to {classes - 1}, or pass the data it was trained on."
        )
    return 0
