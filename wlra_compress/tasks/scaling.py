"""A folder's scaling of numbers as a step inside the model, so that an exported file applies it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.tasks.pictures import prepared
from wlra_compress.tasks.preprocessing import Feature, Pictures, Preprocessing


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
        """Return what gives the model these `inputs`."""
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
