"""A convolution as a k x 1 one followed by a 1 x k one."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.layers.choice import Choice
from wlra_compress.layers.compressed import CompressedLayer
from wlra_compress.layers.site import Site
from wlra_compress.layers.sites.linear import Operation


def serves(choice: Choice) -> bool:
    return choice.taps > 1 and not choice.bits


def numbers(shape: tuple[int, int], choice: Choice) -> int:
    return sum(map(math.prod, choice.shapes(shape)))


def nbytes(shape: tuple[int, int], choice: Choice, itemsize: int) -> int:
    return numbers(shape, choice) * itemsize


def entry(shape: tuple[int, int], choice: Choice) -> dict[str, Any]:
    return {"rank": choice.rank}


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    if tensors.keys() - {"bias"} != {"left", "right"}:
        return None
    rank = len(tensors["right"])
    return None if tensors["left"].shape[1] == rank else {"rank": rank}


def build(site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]) -> nn.Module:
    left, right = tensors["left"], tensors["right"]
    if [left.shape, right.shape] != factor_shapes(site, entry["rank"]):
        raise ValueError(f"its factors have shapes {tuple(left.shape)} and {tuple(right.shape)}")
    return SeparableLayer(site.shape, site.operation, tensors.get("bias"), left=left, right=right)


def factor_shapes(site: Site, rank: int) -> list[tuple[int, int]]:
    if site.operation.taps == 1:
        raise ValueError("its kernel is not separable")
    return Choice(rank, taps=site.operation.taps).shapes(site.shape)


def joined(left: Tensor, right: Tensor) -> Tensor:
    """Multiply out (outputs, rank·taps) and (rank, inputs/taps) factors."""
    return torch.einsum("ort,ri->oit", left.unflatten(1, (len(right), -1)), right).flatten(1)


def stock(operation: Operation, left: Tensor, right: Tensor, bias: Tensor | None) -> nn.Module:
    first, second = operation.separated(len(right))
    return nn.Sequential(first.stock(right), second.stock(left, bias))


class SeparableLayer(CompressedLayer):
    """`right` holds the k x 1 kernels as rows, and `left` the 1 x k ones."""

    form, note = "separable", "k x 1, then 1 x k"
    left: nn.Parameter
    right: nn.Parameter

    @property
    def rank(self) -> int:  # type: ignore[override]
        return len(self.right)

    def forward(self, input: Tensor) -> Tensor:
        first, second = self.operation.separated(self.rank)
        return second.apply(first.apply(input, self.right), self.left, self.bias)

    def to_dense(self) -> Tensor:
        return joined(self.left, self.right)

    def to_stock(self) -> nn.Module:
        return stock(self.operation, self.left, self.right, self.bias)

    def multiply_adds(self, stretch: float = 1) -> float:
        return self.left.numel() + stretch * self.right.numel()
