"""Weights of low rank, and how to fit them to a dense W."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Self, TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import linear

from wlra_compress.errors import Error, check_count, check_number
from wlra_compress.lowrank.arrays import as_matrix
from wlra_compress.lowrank.entries import check_weights
from wlra_compress.lowrank.precision import exact_arithmetic, random_source, working_dtype
from wlra_compress.lowrank.weights.base import Weights, check_values, inverse

_TILE_ROWS = 256
_FEWEST_TILES = 4
_RANK_ONE_SWEEPS = 6
_SWEEPS = 60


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
        product = _tiled_product if torch.compiler.is_exporting() else _TiledProduct.apply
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


def fit_weights(dense: Tensor, rank: int, *, floor: float = 0.1, seed: int = 0) -> LowRankWeights:
    """Fit positive weights of this `rank` and about unit mean to the non-negative (n, d) `dense`.

    Entries below `floor` times the mean are raised to that first, since dividing by a tiny weight
    magnifies any error. No entry of the fit is below `floor` squared. The same `seed` gives the
    same fit.
    """
    rank, floor = check_count("rank", rank), check_number("floor", floor)
    dense = as_matrix("W", dense)
    dense = dense.to_dense().to(working_dtype(dense.dtype))
    if not dense.numel():
        raise Error("W is empty. Pass at least one row and column.")
    heaviest = check_weights(dense)
    with exact_arithmetic(dense.device):
        target = dense / heaviest if heaviest else torch.ones_like(dense)
        target.div_(target.mean()).clamp_(min=floor)
        target.div_(target.mean())
        rows, columns = target.mean(1, keepdim=True), target.mean(0, keepdim=True).T
        if rank > 1:
            source = random_source(seed)
            draw = partial(torch.rand, generator=source, device="cpu")
            rows, columns = (s * draw(len(s), rank).to(s) * 2 / rank**0.5 for s in (rows, columns))
        for _ in range(_SWEEPS if rank > 1 else _RANK_ONE_SWEEPS):
            _refit(rows, target, columns, min(floor, 1.0))
            _refit(columns, target.T, rows, min(floor, 1.0))
    return LowRankWeights(rows, columns.T.contiguous())


def mean_weights(weights: Tensor) -> LowRankWeights:
    """Return the rank-1 weights with the row and column sums of `weights`, up to one factor.

    `weights` is dense or sparse. The result is 0 on its empty rows and columns, and nowhere else.
    """
    rows, columns = (weights.sum(axis).to_dense() for axis in (1, 0))
    tiny = torch.finfo(weights.dtype).tiny
    rows, columns = (side / side.max().clamp(min=tiny) for side in (rows, columns))
    return LowRankWeights(rows[:, None], columns[None])


def _refit(factor: Tensor, target: Tensor, other: Tensor, floor: float) -> None:
    """Lower ‖target - factor @ other.T‖, a column at a time, over positive values (HALS)."""
    gram, projected = other.T @ other, target @ other
    for i, column in enumerate(factor.T):
        column += (projected[:, i] - factor @ gram[i]) / gram[i, i]
        # The first term keeps the product positive. A later one must only not die out.
        column.clamp_(min=floor if i == 0 else 1e-4)
