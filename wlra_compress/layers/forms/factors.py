"""Two factors: the matrix is left @ right."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.compressed import LINEAR, CompressedLayer
from wlra_compress.layers.forms.form import Form, State
from wlra_compress.layers.product import ProductLayer, Stage, decoded
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.quantization import Shape


@dataclass(frozen=True)
class Factors(Form):
    rank: int

    kinds, matrices = ("low_rank", "rounded_factors"), ("left", "right")

    def shapes(self, shape: Shape) -> list[Shape]:
        return [(shape[0], self.rank), (self.rank, shape[1])]

    def multiply_adds(self, shape: Shape, stretch: float = 1, groups: int = 1) -> float:
        return self.rank * (shape[0] + shape[1] * groups)

    def build(self, shape: Shape, operation: Operation, tensors: State) -> CompressedLayer:
        parts, bias = self.read_matrices(shape, tensors), tensors.get("bias")
        if self.codecs:
            return FactorsLayer(shape, operation, bias, **parts).with_inputs_of(tensors)
        return LowRankLinear(**parts, bias=bias, operation=operation)

    @classmethod
    def recognize(cls, shape: Shape, operation: Operation, tensors: State) -> Form | None:
        found = cls.find_matrices(tensors)
        return found and cls(found[0][0], codecs=found[1])


class FactorsLayer(ProductLayer):
    """The matrix is `left` (outputs, rank) @ `right` (rank, inputs)."""

    left: Any
    right: Any

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.right.shape[0]

    def to_form(self) -> Form:
        return Factors(self.rank, codecs=self.codecs)

    @property
    def matrices(self) -> list[Any]:
        return [self.left, self.right]

    def stages(self, operation: Operation) -> list[Stage]:
        first, second = operation.factored(self.rank)
        return [Stage(first, self.right), Stage(second, self.left)]

    def take(self, indices: Tensor) -> Tensor:
        # A lookup keeps the embedding's dtype under autocast.
        return (self.left.take(indices) @ self.right.rows()).to(self.reference.dtype)

    def to_dense(self) -> Tensor:
        return decoded(self.left) @ decoded(self.right)

    def to_torch(self) -> nn.Module:
        return self.operation.torch_pair(decoded(self.left), decoded(self.right), self.bias)


class LowRankLinear(FactorsLayer):
    """Factors in floats, which train as any parameters do."""

    def __init__(
        self, left: Tensor, right: Tensor, bias: Tensor | None = None, operation: Operation = LINEAR
    ) -> None:
        if not (left.ndim == right.ndim == 2 and left.shape[1] == right.shape[0]):
            raise Error(
                f"Factors of shapes {tuple(left.shape)} and {tuple(right.shape)} do not multiply. "
                "Pass left as (outputs, rank) and right as (rank, inputs)."
            )
        super().__init__((len(left), right.shape[1]), operation, bias, left=left, right=right)

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        first, second = self.operation.sized(input, output_size).factored(self.rank)
        return second.apply(first.apply(input, self.right), self.left, self.bias)

    def plus(self, left: Tensor, right: Tensor) -> CompressedLayer | None:
        factors = torch.cat([self.left, left], 1), torch.cat([self.right, right])
        return LowRankLinear(*factors, self.bias, self.operation)
