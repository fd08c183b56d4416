"""A classifier, and a data set brought to the form that it takes."""

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.recipe.batches import BATCH_SIZE, Batches
from wlra_compress.recipe.dtypes import Dtypes
from wlra_compress.recipe.examples import Dataset, Examples, shuffled_rows
from wlra_compress.recipe.settings import Settings
from wlra_compress.recipe.tasks.task import VALIDATION_SHARE, Split, Task
from wlra_compress.running.batches import device_of
from wlra_compress.running.outputs import prediction

CALIBRATION_EXAMPLES = 10_000


class Classification:
    """The splits of `data` for `model`, which must be in eval mode."""

    def __init__(self, model: nn.Module, data: Dataset, settings: Settings) -> None:
        self._model, self._settings = model, settings
        if settings.dtype not in ("auto", "float32"):
            raise Error(f"--dtype {settings.dtype} is for text models. Leave it out for arrays.")
        self._dtypes = Dtypes(model, settings.dtype, settings.device)
        self._shape, self._classes = _probe(model, data)
        self._first_label = _first_label(data, self._classes)
        self._test = self._prepared(data.test)
        self.train = self._validation = self._prepared(data.train)
        if settings.max_drop is not None:
            self.train, self._validation = self.train.split(VALIDATION_SHARE)

    def task(self) -> Task:
        return Task(self._model, self._batches, "accuracy", self._dtypes, chance=1 / self._classes)

    def _prepared(self, examples: Examples) -> Examples:
        inputs = examples.inputs.view(-1, *self._shape)
        if self._settings.normalize:
            mean, deviation = self._settings.normalize
            inputs = inputs.sub(mean).div_(deviation)
        return Examples(inputs, examples.labels - self._first_label)

    def _batches(self, split: Split) -> Batches:
        size, seed = self._settings.batch_size or BATCH_SIZE, self._settings.seed
        match split:
            case "tuning":
                return Batches(*self.train, size=size, seed=seed)
            case "calibration":
                rows = shuffled_rows(len(self.train.labels), seed)
                examples = self.train.take(rows[: self._settings.examples or CALIBRATION_EXAMPLES])
            case "validation":
                examples = self._validation
            case "test":
                examples = self._test
            case "all":
                examples = Examples(*map(torch.cat, zip(self.train, self._test, strict=True)))
        return Batches(*examples, size=size)


def _probe(model: nn.Module, data: Dataset) -> tuple[tuple[int, ...], int]:
    """Return the shape of example that `model` takes, and the number of its classes."""
    sample = data.train.inputs[[0, 0]].to(device_of(model))
    shapes = dict.fromkeys([data.shape, (data.features,), (1, *data.shape)])
    failures: list[Exception] = []
    for shape in shapes:
        try:
            return shape, _count_classes(model, sample.view(-1, *shape))
        except Exception as failure:
            failures.append(failure)
    first = next(model.children(), None) if isinstance(model, nn.Sequential) else None
    width = getattr(first, "in_features", data.features)
    if width != data.features:
        raise Error(
            f"The model takes {width:,} inputs, but the data has {data.features:,} values in an"
            " example. Pass the data that the model was trained on."
        )
    tried = "; ".join(f"as {shape}: {why}" for shape, why in zip(shapes, failures, strict=True))
    raise Error(
        f"The model does not classify these examples ({tried})."
        " Pass the data that it was trained on, in the shape that it takes."
    ) from failures[0]


def _count_classes(model: nn.Module, inputs: Tensor) -> int:
    with torch.no_grad():
        scores = prediction(model(inputs))
    if scores.shape[:-1] != (len(inputs),):
        raise Error(f"{len(inputs)} examples give scores of shape {tuple(scores.shape)}")
    # One score is the log-odds of two classes.
    return max(scores.shape[1], 2)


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
