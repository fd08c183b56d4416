"""The whole matrix, with each entry rounded to a few bits."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from wlra_compress.layers.choice import Choice
from wlra_compress.layers.packed import PackedLayer, Stage
from wlra_compress.layers.packed_matrix import PackedMatrix, describe_grid, recognize_grids
from wlra_compress.layers.site import Site


def serves(choice: Choice) -> bool:
    return len(choice.bits) == 1


def numbers(shape: tuple[int, int], choice: Choice) -> int:
    return math.prod(shape)


def nbytes(shape: tuple[int, int], choice: Choice, itemsize: int) -> int:
    return choice.grids(shape)[0][1].nbytes(shape) + itemsize


def entry(shape: tuple[int, int], choice: Choice) -> dict[str, Any]:
    return {"matrix": describe_grid(choice.grids(shape)[0][1])}


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    return recognize_grids(tensors, "matrix")


def build(site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]) -> PackedLayer:
    matrix = PackedMatrix.restore("matrix", site.shape, tensors, entry)
    return RoundedLayer(site.shape, site.operation, tensors.get("bias"), matrix=matrix)


class RoundedLayer(PackedLayer):
    form = "rounded"
    matrix: PackedMatrix

    def stages(self) -> list[Stage]:
        return [Stage(self.operation, self.matrix)]

    def stacked(self) -> tuple[list[list[PackedMatrix]], Tensor | None]:
        return [[self.matrix]], None

    def take(self, indices: Tensor) -> Tensor:
        return self.matrix.take(indices)

    def to_dense(self) -> Tensor:
        return self.matrix.rows()

    def multiply_adds(self, stretch: float = 1) -> float:
        return math.prod(self.shape)

    def entry(self) -> dict[str, Any]:
        return {"matrix": self.matrix.entry()}
