"""Weights stored as the product of two thin factors."""

from collections.abc import Iterator, Mapping
from typing import Any, Self, TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import linear

from wlra_compress.errors import Error
from wlra_compress.lowrank.weights.base import Weights, check_values, inverse

# torch 2.6 cannot export a custom backward with dynamic shapes, nor tell exporting from compiling.
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)
_TILE_ROWS = 256
_FEWEST_TILES = 4


class LowRankWeights(Weights):
    """W = rows @ columns, for non-negative `rows` of shape (n, r) and `columns` of shape (r, d)."""

    kind = "low_rank"

    def __init__(self, rows: Tensor, columns: Tensor) -> None:
        self.rows = _as_tensor(rows)
        self.columns = _as_tensor(columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], self.columns.shape[1]

    @property
    def rank(self) -> int:
        return self.rows.shape[1]

    def tensors(self) -> dict[str, Tensor]:
        return {"rows": self.rows, "columns": self.columns}

    @classmethod
    def from_tensors(cls, shape: tuple[int, int], tensors: Mapping[str, Tensor]) -> Self:
        return cls(tensors["rows"], tensors["columns"])

    def validate(self) -> None:
        if self.rows.ndim != 2 or self.columns.ndim != 2 or self.rank == 0:
            raise Error(
                f"The weights' factors have shapes {tuple(self.rows.shape)} and "
                f"{tuple(self.columns.shape)}. Pass shapes (n, r) and (r, d), with r of 1 or more."
            )
        check_values("rows", self.rows, (self.shape[0], self.rank), self.rows.dtype)
        check_values("columns", self.columns, (self.rank, self.shape[1]), self.rows.dtype)

    def tile(self, span: slice) -> Tensor:
        return self.rows[span] @ self.columns

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        return (self.rows[rows] * self.columns.T[columns]).sum(1)

    def apply_inverse(self, left: Tensor, right: Tensor, x: Tensor) -> Tensor:
        if self.rank == 1:
            inner = linear(x * inverse(self.columns[0]), right)
            return linear(inner, left) * inverse(self.rows[:, 0]).to(inner.dtype)
        product = _tiled_product if _is_exporting() else _TiledProduct.apply
        return product(left, right, x, self.rows, self.columns)

    def multiply_adds(self, rank: int) -> int:
        n, d = self.shape
        if self.rank == 1:
            return (n + d) * (rank + 1)
        return n * d * (rank + self.rank + 2)


def is_rank_one(weights: object) -> TypeGuard[LowRankWeights]:
    """Tell whether `weights` are stored as one outer product."""
    return isinstance(weights, LowRankWeights) and weights.rank == 1


def _tiled_product(left: Tensor, right: Tensor, x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    parts = [
        linear(x, (left[tile] @ right) * inverse(rows[tile] @ columns))
        for tile in _tiles(left.shape[0])
    ]
    return torch.cat(parts, dim=-1)


class _TiledProduct(torch.autograd.Function):
    """Rebuilds each tile in backward, where plain autograd would keep them all."""

    @staticmethod
    def forward(
        ctx: Any, left: Tensor, right: Tensor, x: Tensor, rows: Tensor, columns: Tensor
    ) -> Tensor:
        ctx.save_for_backward(left, right, x, rows, columns)
        return _tiled_product(left, right, x, rows, columns)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor, None, None]:
        left, right, x, rows, columns = ctx.saved_tensors
        # Under autocast, the input and the gradient have a narrower dtype than the factors.
        inputs = x.reshape(-1, x.shape[-1]).to(left.dtype)
        grad = grad.reshape(-1, grad.shape[-1]).to(left.dtype)
        grad_left, grad_right, grad_x = [], torch.zeros_like(right), torch.zeros_like(inputs)
        for tile in _tiles(left.shape[0]):
            scale = inverse(rows[tile] @ columns)
            grad_product = (grad[:, tile].T @ inputs) * scale
            grad_left.append(grad_product @ right.T)
            grad_right = grad_right + left[tile].T @ grad_product
            grad_x = grad_x + grad[:, tile] @ ((left[tile] @ right) * scale)
        return torch.cat(grad_left), grad_right, grad_x.reshape(x.shape).to(x.dtype), None, None


def _tiles(n: int) -> Iterator[slice]:
    height = min(_TILE_ROWS, -(-n // _FEWEST_TILES))
    for start in range(0, n, height):
        yield slice(start, start + height)


def _as_tensor(values: Any) -> Tensor:
    # torch.as_tensor would move a tensor to the default device.
    return values if isinstance(values, Tensor) else torch.as_tensor(values)
