"""The uniform grid with a further scale for each column, for inputs in unlike units.

A feature in dollars has tiny weights beside those of a share, and one step cannot serve both. Each
column is therefore counted in units of one over its input's deviation. The kernels apply those
scales to the inputs, which evens the inputs out for 8 bits too.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from wlra_compress.quantization.codec import Encoded, Layout, Shape
from wlra_compress.quantization.grid import SCALE_DTYPE, Grid
from wlra_compress.quantization.weighting import Weighting


@dataclass(frozen=True)
class ScaledGrid(Grid):
    name = "scaled_grid"

    @classmethod
    def offered(cls, factor: bool) -> list[Self]:
        """A byte budget tries it only where the statistics show such inputs."""
        return []

    def layout(self, shape: Shape) -> Layout:
        return super().layout(shape) | {"column_scale": ((1, shape[1]), SCALE_DTYPE)}

    def encode(self, matrix: Tensor, rows: Weighting, columns: Weighting) -> Encoded:
        scale = column_scales(columns)
        tensors, values = super().encode(matrix / scale, rows, columns.rescaled(scale))
        return Encoded(tensors | {"column_scale": scale[None].to(SCALE_DTYPE)}, values * scale)

    def decode(
        self, tensors: Mapping[str, Tensor], columns: int, indices: Tensor, dtype: torch.dtype
    ) -> Tensor:
        return super().decode(tensors, columns, indices, dtype) * tensors["column_scale"][0]

    def entry(self) -> dict[str, Any]:
        return {"codec": self.name} | super().entry()


def column_scales(columns: Weighting) -> Tensor:
    """Return one over each input's deviation, relative to the median, as bfloat16 can hold it."""
    variances = columns.variances
    return (variances.median() / variances).sqrt().to(SCALE_DTYPE).to(variances.dtype)
