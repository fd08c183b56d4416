"""Any other weight: one of a module that computes with it in a way that no kind describes.

It is stored as a table, and each time the module reads it counts as a lookup of its rows. The
gradients of those rows weight its error, so nothing need be known of the module.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.layers.lazy_weight import LazyWeight
from wlra_compress.layers.opened import Opened
from wlra_compress.layers.sites.embedding import Lookup
from wlra_compress.layers.sites.linear import Operation

_NARROWEST = 32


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


class OpenedWeights(Opened):
    """Keeps the module's own forward."""

    @classmethod
    def _new_layer(cls, weight: nn.Parameter, bias: nn.Parameter | None = None) -> nn.Module:
        return Weight(weight)

    def _read_weight(self, name: str) -> Tensor:
        layer = self._layer(name)
        like = layer.weight
        if type(layer) is Weight and not (layer._forward_hooks or "forward" in vars(layer)):
            # Nothing watches it, and nothing stands in for it.
            return like

        def build() -> Tensor:
            indices = torch.arange(table_shape(like.shape)[0], device=like.device)
            return layer(indices).reshape(like.shape)

        rows = layer, table_shape(like.shape)[0]
        return LazyWeight.of(build, like.shape, like, layer, rows)
