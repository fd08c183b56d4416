"""A k x 1 convolution followed by a 1 x k one, each rounded to a few bits."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from wlra_compress.layers.choice import Choice
from wlra_compress.layers.forms import rounded_factors, separable
from wlra_compress.layers.packed import PackedLayer, Stage
from wlra_compress.layers.packed_matrix import PackedMatrix
from wlra_compress.layers.site import Site

numbers, nbytes, entry = separable.numbers, rounded_factors.nbytes, rounded_factors.entry


def serves(choice: Choice) -> bool:
    return choice.taps > 1 and bool(choice.bits)


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    taps = site.operation.taps
    return rounded_factors.recognize_factors(tensors, taps) if taps > 1 else None


def build(site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]) -> PackedLayer:
    shapes = zip(("left", "right"), separable.factor_shapes(site, entry["rank"]), strict=True)
    parts = {name: PackedMatrix.restore(name, shape, tensors, entry) for name, shape in shapes}
    return RoundedSeparable(site.shape, site.operation, tensors.get("bias"), **parts)


class RoundedSeparable(rounded_factors.RoundedFactors):
    form, note = "rounded_separable", separable.SeparableLayer.note

    def stages(self) -> list[Stage]:
        first, second = self.operation.separated(self.rank)
        return [Stage(first, self.right), Stage(second, self.left)]

    def take(self, indices: Tensor) -> Tensor:
        return self.to_dense()[indices]

    def to_dense(self) -> Tensor:
        return separable.joined(self.left.rows(), self.right.rows())

    def to_stock(self) -> nn.Module:
        return separable.stock(self.operation, self.left.rows(), self.right.rows(), self.bias)

    def multiply_adds(self, stretch: float = 1) -> float:
        return self.left.own_numbers() + stretch * self.right.own_numbers()
