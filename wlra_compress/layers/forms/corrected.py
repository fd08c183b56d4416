"""Another form plus a low-rank correction, which is what merging an adapter leaves."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.layers import forms
from wlra_compress.layers.choice import Choice
from wlra_compress.layers.compressed import (
    CompressedLayer,
    StandIn,
    compressed_layers,
    tensors_under,
)
from wlra_compress.layers.forms import low_rank
from wlra_compress.layers.hooks import empty_hooks
from wlra_compress.layers.site import Site

numbers, nbytes, entry = low_rank.numbers, low_rank.nbytes, low_rank.entry


def serves(choice: Choice) -> bool:
    return False


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    base = tensors_under("base", tensors)
    if (found := forms.recognize(site, base) if base else None) is None:
        return None
    return {"rank": len(tensors["right"]), "base": {"form": found[0]} | found[1]}


def build(site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]) -> nn.Module:
    own = entry["base"]
    base = forms.FORMS[own["form"]].build(site, tensors_under("base", tensors), own)
    left, right = tensors["left"], tensors["right"]
    if not isinstance(base, CompressedLayer) or base.bias is not None:
        raise ValueError("its base is dense, or has a bias")
    if [left.shape, right.shape] != Choice(entry["rank"]).shapes(base.shape):
        raise ValueError(f"its factors have shapes {tuple(left.shape)} and {tuple(right.shape)}")
    return CorrectedLayer(base, left, right, tensors.get("bias"))


def add_product(layer: CompressedLayer, left: Tensor, right: Tensor) -> CompressedLayer:
    """Return a new layer whose matrix is exactly that of `layer` + left @ right."""
    if (same_form := layer.plus(left, right)) is not None:
        return same_form
    base = copy.copy(layer)
    vars(base).update(empty_hooks())
    base._parameters = layer._parameters | {"bias": None}
    return CorrectedLayer(base, left, right, layer.bias)


class CorrectedLayer(CompressedLayer):
    """The matrix is that of `base` + `left` (outputs, rank) @ `right` (rank, inputs)."""

    form = "corrected"
    left: nn.Parameter
    right: nn.Parameter
    rank: int

    def __init__(
        self, base: CompressedLayer, left: Tensor, right: Tensor, bias: Tensor | None
    ) -> None:
        super().__init__(base.shape, base.operation, bias, left=left, right=right)
        self.base, self.rank, self.bits = base, len(right), base.bits

    def forward(self, input: Tensor) -> Tensor:
        first, second = self.operation.factored(self.rank)
        return self.base(input) + second.apply(first.apply(input, self.right), self.left, self.bias)

    def to_dense(self) -> Tensor:
        return self.base.to_dense() + self.left @ self.right

    def to_stock(self) -> nn.Module:
        return self.operation.whole(self.to_dense(), self.bias)

    def plus(self, left: Tensor, right: Tensor) -> CompressedLayer:
        factors = torch.cat([self.left, left], 1), torch.cat([self.right, right])
        return CorrectedLayer(self.base, *factors, self.bias)

    def multiply_adds(self, stretch: float = 1) -> float:
        return self.base.multiply_adds(stretch) + self.left.numel() + self.right.numel()

    def entry(self) -> dict[str, Any]:
        return {"rank": self.rank, "base": {"form": self.base.form} | self.base.entry()}


def in_two_terms(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """Return replacements in which each base is a layer of its own, and so gets its own kernel."""
    layers = compressed_layers(model).values()
    return {layer: _Terms(layer) for layer in layers if isinstance(layer, CorrectedLayer)}


class _Terms(StandIn):
    def __init__(self, source: CorrectedLayer) -> None:
        super().__init__(source)
        self.base = source.base
        self.correction = source.operation.stock_pair(source.left, source.right, source.bias)

    def forward(self, input: Tensor) -> Tensor:
        return self.base(input) + self.correction(input)
