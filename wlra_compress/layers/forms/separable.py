"""A convolution as a k x 1 one followed by a 1 x k one."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from wlra_compress.layers.compressed import CompressedLayer
from wlra_compress.layers.forms.factors import Factors, FactorsLayer
from wlra_compress.layers.forms.form import Form, State
from wlra_compress.layers.product import Stage, decoded
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.quantization import Shape


@dataclass(frozen=True)
class Separable(Factors):
    taps: int = 1
    """The columns of the kernel, which the left factor spans."""

    kinds, unsaved = ("separable", "rounded_separable"), ("taps",)

    def shapes(self, shape: Shape) -> list[Shape]:
        return [(shape[0], self.rank * self.taps), (self.rank, shape[1] // self.taps)]

    def multiply_adds(self, shape: Shape, stretch: float = 1, groups: int = 1) -> float:
        left, right = map(math.prod, self.shapes(shape))
        return left + right * stretch

    def build(self, shape: Shape, operation: Operation, tensors: State) -> CompressedLayer:
        if operation.taps == 1:
            raise ValueError("its kernel is not separable")
        parts = replace(self, taps=operation.taps).read_matrices(shape, tensors)
        layer = SeparableLayer(shape, operation, tensors.get("bias"), **parts)
        return layer.with_inputs_of(tensors)

    @classmethod
    def recognize(cls, shape: Shape, operation: Operation, tensors: State) -> Form | None:
        found, taps = cls.find_matrices(tensors), operation.taps
        if found is None or taps == 1 or found[0][1] == shape[1]:
            return None
        return cls(found[0][0] // taps, taps, codecs=found[1])


def joined(left: Tensor, right: Tensor) -> Tensor:
    """Multiply out (outputs, rank·taps) and (rank, inputs/taps) factors."""
    return torch.einsum("ort,ri->oit", left.unflatten(1, (len(right), -1)), right).flatten(1)


class SeparableLayer(FactorsLayer):
    """`right` holds the k x 1 kernels as rows, and `left` the 1 x k ones."""

    note = "k x 1, then 1 x k"

    def to_form(self) -> Form:
        return Separable(self.rank, self.operation.taps, codecs=self.codecs)

    def stages(self, operation: Operation) -> list[Stage]:
        first, second = operation.separated(self.rank)
        return [Stage(first, self.right), Stage(second, self.left)]

    def take(self, indices: Tensor) -> Tensor:
        return self.to_dense()[indices]

    def to_dense(self) -> Tensor:
        return joined(decoded(self.left), decoded(self.right))

    def to_torch(self) -> nn.Module:
        first, second = self.operation.separated(self.rank)
        left, right = map(decoded, self.matrices)
        return nn.Sequential(first.torch_layer(right), second.torch_layer(left, self.bias))
