"""The paper's structured weights: disjoint rank-1 blocks, plus a sparse part."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import linear

from wlra_compress.errors import Error
from wlra_compress.lowrank.entries import entries_at, sparse_matrix, with_values
from wlra_compress.lowrank.weights.base import Weights, check_values, inverse

_ENTRIES_AT_ONCE = 1 << 16


class Block(NamedTuple):
    """The outer product of `row_weights` and `column_weights`, placed on `rows` x `columns`."""

    rows: Tensor
    columns: Tensor
    row_weights: Tensor
    column_weights: Tensor


class Entries(NamedTuple):
    """Single entries of W: where they are, their `weights`, and what a block has `beneath`."""

    rows: Tensor
    columns: Tensor
    weights: Tensor
    beneath: Tensor


class StructuredWeights(Weights):
    """W = E + Σ Sᵢ, whose entrywise inverse has the same form. Build it with `structured`."""

    kind = "structured"

    def __init__(self, shape: tuple[int, int], blocks: Sequence[Block], entries: Entries) -> None:
        self._shape = (shape[0], shape[1])
        self.blocks = tuple(blocks)
        self.entries = entries

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def rank(self) -> int:
        lines = min(len(self.entries.rows.unique()), len(self.entries.columns.unique()))
        return min(len(self.blocks) + lines, *self.shape)

    def tensors(self) -> dict[str, Tensor]:
        named = {f"entry_{name}": tensor for name, tensor in self.entries._asdict().items()}
        for i, block in enumerate(self.blocks):
            named |= {f"block{i}_{name}": tensor for name, tensor in block._asdict().items()}
        return named

    @classmethod
    def from_tensors(cls, shape: tuple[int, int], tensors: Mapping[str, Tensor]) -> Self:
        count = (len(tensors) - len(Entries._fields)) // len(Block._fields)
        blocks = [
            Block(*[tensors[f"block{i}_{name}"] for name in Block._fields]) for i in range(count)
        ]
        return cls(shape, blocks, Entries(*[tensors[f"entry_{name}"] for name in Entries._fields]))

    def validate(self) -> None:
        (n, d), dtype = self.shape, self.entries.weights.dtype
        for i, (rows, columns, u, v) in enumerate(self.blocks):
            _check_indices(f"rows of block {i}", rows, n)
            _check_indices(f"columns of block {i}", columns, d)
            check_values(f"row weights of block {i}", u, (len(rows),), dtype)
            check_values(f"column weights of block {i}", v, (len(columns),), dtype)
        rows, columns, weights, beneath = self.entries
        _check_indices("rows of single entries", rows, n)
        _check_indices("columns of single entries", columns, d)
        check_values("single entries", weights, (len(rows),), dtype)
        check_values("values beneath single entries", beneath, (len(columns),), dtype)
        if len(rows) != len(columns):
            raise Error("The weights' single entries need as many rows as columns. Rebuild them.")

    def tile(self, span: slice) -> Tensor:
        start, stop, _ = span.indices(self.shape[0])
        tile = self.entries.weights.new_zeros(stop - start, self.shape[1])
        for rows, columns, row_weights, column_weights in self.blocks:
            inside = (rows >= start) & (rows < stop)
            tile[rows[inside, None] - start, columns] = row_weights[inside].outer(column_weights)
        rows, columns, weights, _ = self.entries
        inside = (rows >= start) & (rows < stop)
        tile[rows[inside] - start, columns[inside]] = weights[inside]
        return tile

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        n, d = self.shape
        values = self.entries.weights.new_zeros(len(rows))
        for block in self.blocks:
            u = values.new_zeros(n).index_copy_(0, block.rows, block.row_weights)
            v = values.new_zeros(d).index_copy_(0, block.columns, block.column_weights)
            values.addcmul_(u[rows], v[columns])
        singles = self.sparse_part()
        listed = entries_at(with_values(singles, torch.ones_like(singles.values())), rows, columns)
        return torch.where(listed != 0, entries_at(singles, rows, columns), values)

    def sparse_part(self) -> Tensor:
        """Return W at its single entries, as a sparse matrix."""
        rows, columns, weights, _ = self.entries
        return sparse_matrix(rows, columns, weights, self.shape)

    def apply_inverse(self, left: Tensor, right: Tensor, x: Tensor) -> Tensor:
        result = x.new_zeros((*x.shape[:-1], self.shape[0]))
        for rows, columns, row_weights, column_weights in self.blocks:
            inner = linear(x[..., columns] * inverse(column_weights), right[:, columns])
            part = linear(inner, left[rows]) * inverse(row_weights)
            result.index_add_(-1, rows, part.to(x.dtype))
        for start in range(0, self.entries.rows.shape[0], _ENTRIES_AT_ONCE):
            rows, columns, weights, beneath = [
                tensor[start : start + _ENTRIES_AT_ONCE] for tensor in self.entries
            ]
            values = (left[rows] * right.T[columns]).sum(1) * (inverse(weights) - inverse(beneath))
            result.index_add_(-1, rows, (x[..., columns] * values).to(x.dtype))
        return result

    def multiply_adds(self, rank: int) -> int:
        sides = sum(len(block.rows) + len(block.columns) for block in self.blocks)
        return sides * (rank + 1) + len(self.entries.rows) * (rank + 2)


def is_sparse(weights: object) -> TypeGuard[StructuredWeights]:
    """Tell whether `weights` are stored as single entries only."""
    return isinstance(weights, StructuredWeights) and not weights.blocks


def _check_indices(name: str, indices: Tensor, size: int) -> None:
    if indices.ndim != 1 or indices.dtype != torch.int64:
        raise Error(
            f"The weights' {name} are {indices.dtype} of shape {tuple(indices.shape)}. "
            "They must be a vector of int64 indices."
        )
    if ((indices < 0) | (indices >= size)).any():
        raise Error(f"The weights' {name} are out of range. They must be from 0 to {size - 1}.")
