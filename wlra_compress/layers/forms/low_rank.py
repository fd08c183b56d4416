"""Two factors: the matrix is left @ right."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.choice import Choice
from wlra_compress.layers.compressed import LINEAR, CompressedLayer
from wlra_compress.layers.site import Site
from wlra_compress.layers.sites.linear import Operation


def serves(choice: Choice) -> bool:
    return choice.rank is not None and choice == Choice(choice.rank)


def numbers(shape: tuple[int, int], choice: Choice) -> int:
    return sum(shape) * (choice.rank or 0)


def nbytes(shape: tuple[int, int], choice: Choice, itemsize: int) -> int:
    return numbers(shape, choice) * itemsize


def entry(shape: tuple[int, int], choice: Choice) -> dict[str, Any]:
    return {"rank": choice.rank}


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    if tensors.keys() - {"bias"} != {"left", "right"}:
        return None
    rank = len(tensors["right"])
    return {"rank": rank} if tensors["left"].shape[1] == rank else None


def build(site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]) -> nn.Module:
    return LowRankLinear(tensors["left"], tensors["right"], tensors.get("bias"), site.operation)


class LowRankLinear(CompressedLayer):
    """A linear map whose matrix is `left` (outputs, rank) @ `right` (rank, inputs)."""

    form = "low_rank"
    left: nn.Parameter
    right: nn.Parameter
    rank: int

    def __init__(
        self, left: Tensor, right: Tensor, bias: Tensor | None = None, operation: Operation = LINEAR
    ) -> None:
        if not (left.ndim == right.ndim == 2 and left.shape[1] == right.shape[0]):
            raise Error(
                f"Factors of shapes {tuple(left.shape)} and {tuple(right.shape)} do not multiply. "
                "Pass left as (outputs, rank) and right as (rank, inputs)."
            )
        super().__init__((len(left), right.shape[1]), operation, bias, left=left, right=right)
        self.rank = len(right)

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        first, second = self.operation.sized(input, output_size).factored(self.rank)
        return second.apply(first.apply(input, self.right), self.left, self.bias)

    def to_dense(self) -> Tensor:
        return self.left @ self.right

    def plus(self, left: Tensor, right: Tensor) -> CompressedLayer | None:
        factors = torch.cat([self.left, left], 1), torch.cat([self.right, right])
        return LowRankLinear(*factors, self.bias, self.operation)

    def to_stock(self) -> nn.Module:
        return self.operation.stock_pair(self.left, self.right, self.bias)

    def multiply_adds(self, stretch: float = 1) -> float:
        return Choice(self.rank).multiply_adds(self.shape, groups=self.operation.groups)
