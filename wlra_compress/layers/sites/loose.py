"""Any other weight: one of a module that computes with it in a way that no kind describes.

It is stored as an embedding, and each read of it counts as a lookup of its rows. The gradients of
those rows weight its error, so nothing need be known of the module. In a stack of matrices, such as
the experts of a mixture, each is an embedding of its own.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.layers.lazy_weight import LazyWeight
from wlra_compress.layers.sites.embedding import Lookup
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.layers.unfused import LAYERS, Unfused

_NARROWEST = 32
_LEAST_SIDE, _LEAST_ENTRIES = 16, 1024


def is_stack(shape: tuple[int, ...]) -> bool:
    """Tell whether a tensor is several matrices that are each worth compressing."""
    if len(shape) != 3 or shape[0] < 2:
        return False
    return min(shape[1:]) >= _LEAST_SIDE and shape[1] * shape[2] >= _LEAST_ENTRIES


def table_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """See a tensor as rows of its last axes: as few as make a row that is worth a scale."""
    wide = (axis for axis in range(len(shape) - 1, 1, -1) if math.prod(shape[axis:]) >= _NARROWEST)
    split = next(wide, 1)
    return math.prod(shape[:split]), math.prod(shape[split:])


class Weight(nn.Module):
    """Looks up rows of `weight`."""

    def __init__(self, weight: nn.Parameter) -> None:
        super().__init__()
        self.weight = weight

    def forward(self, indices: Tensor) -> Tensor:
        return F.embedding(indices, self.weight.reshape(table_shape(self.weight.shape)))


@dataclass(frozen=True)
class WeightRows(Lookup):
    weight_shape: tuple[int, ...] = ()

    kind = "weight"

    @classmethod
    def types(cls) -> tuple[type[nn.Module], ...]:
        return (Weight,)

    @classmethod
    def of(cls, module: Any) -> Operation:
        return cls(weight_shape=tuple(module.weight.shape))

    def to_matrix(self, weight: Tensor) -> Tensor:
        return weight.reshape(table_shape(weight.shape))

    def to_weight(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(self.weight_shape)

    def torch_layer(self, matrix: Tensor, bias: Tensor | None = None) -> nn.Module:
        return Weight(nn.Parameter(self.to_weight(matrix.detach()).clone()))

    def torch_pair(self, left: Tensor, right: Tensor, bias: Tensor | None) -> nn.Module:
        return self.torch_layer(left @ right)

    def entry(self) -> dict[str, Any]:
        return {"weight_shape": list(self.weight_shape)}


class UnfusedWeights(Unfused):
    """An unfused module that keeps its own forward, and reads its weights from its layers."""

    @classmethod
    def _new_layer(cls, weight: nn.Parameter, bias: nn.Parameter | None = None) -> nn.Module:
        return Weight(weight)

    def _read_weight(self, name: str) -> Tensor:
        layers = [self._layer(layer) for layer, _ in self._unfused_layout[name]]
        if len(layers) > 1:
            return _stacked(layers, self)
        (layer,) = layers
        if type(layer) is Weight and not (layer._forward_hooks or "forward" in vars(layer)):
            # Nothing watches it, and nothing stands in for it.
            return layer.weight
        if hasattr(type(layer), "reference"):
            like, shape = layer.reference, layer.operation.weight_shape
        else:
            like, shape = layer.weight, layer.weight.shape
        count = table_shape(shape)[0]

        def build() -> Tensor:
            return layer(torch.arange(count, device=like.device)).reshape(shape)

        return LazyWeight.of(build, shape, like, layer, (layer, count))


def _stacked(layers: list[Any], owner: nn.Module) -> Tensor:
    """Stand in for a stack of matrices. Indexing it unpacks only those that are picked."""
    like = layers[0].weight
    shape, count = like.shape[1:], table_shape(like.shape)[0]

    def pick(numbers: Iterable[int]) -> Tensor:
        rows = torch.arange(count, device=like.device)
        matrices = [layers[number](rows).reshape(shape) for number in numbers]
        return matrices[0][None] if len(matrices) == 1 else torch.stack(matrices)

    build = partial(pick, range(len(layers)))
    return LazyWeight.of(build, (len(layers), *shape), like, owner._modules[LAYERS], pick=pick)  # type: ignore[arg-type]
