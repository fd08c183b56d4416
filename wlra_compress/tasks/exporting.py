"""The steps that an exported file adds to a task's model: scaling inputs, and pooling outputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.batches import Forward
from wlra_compress.calibration.running.outputs import predictions
from wlra_compress.hosts.transformers.companions import Pooling
from wlra_compress.hosts.transformers.text import kind_of
from wlra_compress.tasks.datasets import load_dataset
from wlra_compress.tasks.pictures import prepared
from wlra_compress.tasks.preprocessing import Feature, Pictures, Preprocessing
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.supervised import probe
from wlra_compress.tasks.task import Task


@dataclass(frozen=True, eq=False)
class Scaling:
    """A forward pre-hook, with which a model gets (x - mean) / std."""

    mean: Tensor
    std: Tensor
    reverses_channels: bool = False
    """Whether the model takes BGR, and the user gives RGB."""

    @classmethod
    def of(
        cls, known: Preprocessing, values: int, shaped: Callable[[Tensor], Tensor]
    ) -> "Scaling | None":
        """Join the steps that `known` lists, or return None if they change nothing.

        `shaped` turns an example of (1, `values`) into the shape that the model takes.
        """
        mean, std, reverses = torch.zeros(()), torch.ones(()), False
        if known.features:
            mean, std = _of_columns(known.features)
        elif known.pictures:
            mean, std, reverses = _of_pixels(known.pictures, values)
        if known.normalize:
            offset, divisor = map(torch.tensor, known.normalize)
            mean, std = mean + std * offset, std * divisor
        if not (mean.any() or (std != 1).any() or reverses):
            return None
        parts = (shaped(each[None]) if each.ndim else each for each in (mean, std))
        mean, std = map(_without_repeats, parts)
        return cls(mean, std, reverses)

    def __call__(self, _: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...]:
        inputs = args[0].flip(1) if self.reverses_channels else args[0]
        return (inputs - self.mean) / self.std, *args[1:]

    def undone(self, inputs: Tensor) -> Tensor:
        """Return the unscaled values from which the hook makes `inputs`."""
        raw = inputs * self.std + self.mean
        return raw.flip(1) if self.reverses_channels else raw


def describe_inputs(known: Preprocessing) -> str:
    """Say what a model with the `Scaling` of `known` takes."""
    if known.features:
        names = (
            f"{f.name} (one-hot: {', '.join(f.categories)})" if f.categories else f.name
            for f in known.features
        )
        return f"It takes unscaled rows of {', '.join(names):.600}."
    if known.pictures:
        height, width = known.pictures.crop
        return f"It takes pixels from 0 to 1, resized and cropped to {height} x {width}."
    return "It takes the numbers unscaled, and applies the mean and the deviation itself."


def with_scaling(task: Task, settings: Settings, example: Any, *models: nn.Module) -> Any:
    """Make `models` scale their inputs as the task does, and return `example` before that step."""
    inputs = example[0] if isinstance(example, tuple) else example
    if not isinstance(inputs, Tensor):
        return example

    def shaped(values: Tensor) -> Tensor:
        if inputs.ndim == 2 or task.preprocessing.pictures:
            return values.reshape(1, *inputs.shape[1:])
        # An array's channels may be last in the data, and first in the model.
        return probe(task.model, load_dataset(settings.dataset, settings.data_dir))[0].of(values)

    if (scaling := Scaling.of(task.preprocessing, inputs[0].numel(), shaped)) is None:
        return example
    for model in dict.fromkeys(models):
        model.register_forward_pre_hook(scaling)
    return scaling.undone(inputs)


def with_embeddings(pooling: Pooling | None) -> Forward | None:
    """Return a forward that adds a sentence encoder's embeddings to its outputs."""
    if pooling is None:
        return None

    def forward(model: nn.Module, batch: dict[str, Any]) -> dict[str, Any]:
        # Calling the model would run the task's pooling hook, which drops the other outputs.
        output = model.forward(**batch)
        return predictions(output) | pooling(model, (), batch, output)

    return forward


def pooling_of(task: Task) -> tuple[Pooling | None, list[str]]:
    """Return how a sentence encoder pools its tokens, and notes on that."""
    if task.companions and kind_of(task.model) == "other":
        return task.companions.pooling()
    return None, []


def _of_columns(features: list[Feature]) -> tuple[Tensor, Tensor]:
    pairs = [[(0.0, 1.0)] * len(f.categories) or [(f.mean, f.std)] for f in features]
    mean, std = torch.tensor([pair for column in pairs for pair in column]).T
    return mean, std


def _of_pixels(pictures: Pictures, values: int) -> tuple[Tensor, Tensor, bool]:
    """Read the scaling off plain pictures, since an image processor has its own way to state it."""
    channels, (height, width) = len(pictures.mean), pictures.crop
    colours = torch.stack([torch.zeros(channels), torch.ones(channels), torch.eye(channels)[0]])
    plain = colours[..., None, None].expand(-1, -1, height, width)
    black, white, red = prepared(plain, pictures)[..., height // 2, width // 2]
    std = 1 / (white - black)
    reverses = bool(((red - black) * std).argmax())
    mean, std = torch.stack([-black * std, std]).repeat_interleave(values // channels, 1)
    return mean, std, reverses


def _without_repeats(values: Tensor) -> Tensor:
    """Cut each axis along which nothing varies to one entry, so that the file stays small."""
    for axis in range(values.ndim):
        first = values.narrow(axis, 0, 1)
        values = first if (values == first).all() else values
    return values.float().clone()
