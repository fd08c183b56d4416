"""Two factors, each rounded to a few bits: the matrix is left @ right."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from wlra_compress.layers.choice import Choice
from wlra_compress.layers.packed import PackedLayer, Stage
from wlra_compress.layers.packed_matrix import GRID, PackedMatrix, describe_grid, recognize_grids
from wlra_compress.layers.site import Site


def serves(choice: Choice) -> bool:
    return len(choice.bits) == 2 and choice.taps == 1


def numbers(shape: tuple[int, int], choice: Choice) -> int:
    return sum(shape) * (choice.rank or 0)


def nbytes(shape: tuple[int, int], choice: Choice, itemsize: int) -> int:
    return sum(grid.nbytes(own) + itemsize for own, grid in choice.grids(shape))


def entry(shape: tuple[int, int], choice: Choice) -> dict[str, Any]:
    left, right = (describe_grid(grid) for _, grid in choice.grids(shape))
    return {"rank": choice.rank, "left": left, "right": right}


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    return recognize_factors(tensors, taps=1)


def recognize_factors(tensors: Mapping[str, Tensor], taps: int) -> dict[str, Any] | None:
    if (grids := recognize_grids(tensors, "left", "right")) is None:
        return None
    rank = len(tensors["right.codes"])
    return {"rank": rank} | grids if tensors[f"left.{GRID}"].shape[1] == rank * taps else None


def build(site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]) -> PackedLayer:
    left = PackedMatrix.restore("left", (site.shape[0], entry["rank"]), tensors, entry)
    right = PackedMatrix.restore("right", (entry["rank"], site.shape[1]), tensors, entry)
    return RoundedFactors(site.shape, site.operation, tensors.get("bias"), left=left, right=right)


class RoundedFactors(PackedLayer):
    form = "rounded_factors"
    left: PackedMatrix
    right: PackedMatrix

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.right.shape[0]

    def stages(self) -> list[Stage]:
        first, second = self.operation.factored(self.rank)
        return [Stage(first, self.right), Stage(second, self.left)]

    def stacked(self) -> tuple[list[list[PackedMatrix]], Tensor | None]:
        return [[self.left, self.right]], None

    def take(self, indices: Tensor) -> Tensor:
        # A lookup keeps the table's dtype under autocast.
        return (self.left.take(indices) @ self.right.rows()).to(self.right.gain.dtype)

    def to_dense(self) -> Tensor:
        return self.left.rows() @ self.right.rows()

    def to_stock(self) -> nn.Module:
        return self.operation.stock_pair(self.left.rows(), self.right.rows(), self.bias)

    def multiply_adds(self, stretch: float = 1) -> float:
        return Choice(self.rank).multiply_adds(self.shape, groups=self.operation.groups)

    def entry(self) -> dict[str, Any]:
        return {"rank": self.rank, "left": self.left.entry(), "right": self.right.entry()}
