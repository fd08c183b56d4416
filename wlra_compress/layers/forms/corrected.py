"""Another form plus a low-rank correction, which is what merging an adapter leaves."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from wlra_compress.layers import forms
from wlra_compress.layers.compressed import (
    CompressedLayer,
    StandIn,
    compressed_layers,
    tensors_under,
)
from wlra_compress.layers.forms.factors import Factors
from wlra_compress.layers.forms.form import Form, State
from wlra_compress.layers.hooks import empty_hooks
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.quantization import Shape


@dataclass(frozen=True)
class Corrected(Factors):
    base: Form

    kinds = "corrected", "corrected"

    def entry(self, complete: bool = False) -> dict[str, Any]:
        return super().entry() | {"base": self.base.entry(complete)}

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> Self:
        return cls(entry["rank"], forms.from_entry(entry["base"]))

    def build(self, shape: Shape, operation: Operation, tensors: State) -> CompressedLayer:
        base = self.base.build(shape, operation, tensors_under("base", tensors))
        if base.bias is not None:
            raise ValueError("its base has a bias")
        return CorrectedLayer(base, **self.read_matrices(shape, tensors), bias=tensors.get("bias"))

    @classmethod
    def recognize(cls, shape: Shape, operation: Operation, tensors: State) -> Form | None:
        state = tensors_under("base", tensors)
        base = forms.recognize(shape, operation, state) if state else None
        return base and cls(len(tensors["right"]), base)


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

    left: nn.Parameter
    right: nn.Parameter
    rank: int

    def __init__(
        self, base: CompressedLayer, left: Tensor, right: Tensor, bias: Tensor | None
    ) -> None:
        super().__init__(base.shape, base.operation, bias, left=left, right=right)
        self.base, self.rank, self.bits = base, len(right), base.bits

    def to_form(self) -> Form:
        return Corrected(self.rank, self.base.to_form())

    @property
    def reference(self) -> Tensor:
        return self.left

    def forward(self, input: Tensor) -> Tensor:
        first, second = self.operation.factored(self.rank)
        return self.base(input) + second.apply(first.apply(input, self.right), self.left, self.bias)

    def to_dense(self) -> Tensor:
        return self.base.to_dense() + self.left @ self.right

    def plus(self, left: Tensor, right: Tensor) -> CompressedLayer:
        factors = torch.cat([self.left, left], 1), torch.cat([self.right, right])
        return CorrectedLayer(self.base, *factors, self.bias)

    def multiply_adds(self, stretch: float = 1) -> float:
        return self.base.multiply_adds(stretch) + self.left.numel() + self.right.numel()


def in_two_terms(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """Return replacements in which each base is a layer of its own, and so gets its own kernel."""
    layers = compressed_layers(model).values()
    return {layer: _Terms(layer) for layer in layers if isinstance(layer, CorrectedLayer)}


class _Terms(StandIn):
    def __init__(self, source: CorrectedLayer) -> None:
        super().__init__(source)
        self.base = source.base
        self.correction = source.operation.torch_pair(source.left, source.right, source.bias)

    def forward(self, input: Tensor) -> Tensor:
        return self.base(input) + self.correction(input)
