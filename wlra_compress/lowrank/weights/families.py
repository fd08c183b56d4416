"""Constructors for structured weights: the lemma's general form and the corollary's families."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import Error, check_count, wrap_errors
from wlra_compress.lowrank.arrays import as_matrix, as_tensor
from wlra_compress.lowrank.precision import working_dtype
from wlra_compress.lowrank.weights.structured import Block, Entries, StructuredWeights


def structured(
    shape: tuple[int, int], blocks: Sequence[Block], sparse: Any = None
) -> StructuredWeights:
    """Return W = `sparse` + Σ `blocks`, for blocks that do not overlap.

    `sparse` may be negative on a block, as long as the sum is not.

    Args:
        shape: The (n, d) shape of W.
        blocks: The low-rank parts, each on its own rows and columns.
        sparse: An (n, d) matrix of few entries, if W has such a part.
    """
    shape = _check_shape(*shape)
    with wrap_errors("A block is not four vectors", "Pass Block(rows, columns, u, v)."):
        blocks = [Block(*(as_tensor("A block", vector) for vector in block)) for block in blocks]
    sparse = None if sparse is None else as_matrix("The sparse part", sparse).to_sparse()
    given = [t for block in blocks for t in block[2:]] + ([] if sparse is None else [sparse])
    dtype = working_dtype(*(tensor.dtype for tensor in given))
    weights = _only_blocks(shape, [_owned(block, dtype) for block in blocks])
    weights.validate()
    _check_disjoint(weights)
    if sparse is None:
        return weights
    if sparse.shape != shape:
        raise Error(f"The sparse part has shape {tuple(sparse.shape)}. It must have {shape}.")
    weights = weights.to(sparse.device, dtype)
    rows, columns = (index.clone() for index in sparse.indices())
    beneath = weights.at(rows, columns)
    total = beneath + sparse.values()
    # An entry that cancels its block must give an exact zero, whatever the rounding.
    total[total.abs() < 4 * torch.finfo(total.dtype).eps * beneath] = 0
    weights = StructuredWeights(shape, weights.blocks, Entries(rows, columns, total, beneath))
    weights.validate()
    return weights


def sparse_weights(matrix: Any) -> StructuredWeights:
    """Return the non-zero entries of `matrix`, a sparse or dense tensor or array. O(nnz)."""
    matrix = as_matrix("W", matrix)
    return structured(matrix.shape, [], matrix)


def all_but_diagonal(n: int) -> StructuredWeights:
    """Return the (n, n) matrix of ones with zeros on its diagonal. O(n)."""
    return all_but_band(n, 0)


def all_but_band(n: int, width: int) -> StructuredWeights:
    """Return the (n, n) matrix of ones with zeros where |i - j| ≤ `width`. O(n · width)."""
    shape = _check_shape(n, n)
    width = min(check_count("width", width, least=0), n - 1)
    rows = torch.arange(n).repeat_interleave(2 * width + 1)
    columns = rows + torch.arange(-width, width + 1).repeat(n)
    inside = (columns >= 0) & (columns < n)
    rows, columns = rows[inside], columns[inside]
    entries = Entries(rows, columns, torch.zeros(len(rows)), torch.ones(len(rows)))
    return StructuredWeights(shape, [_ones(torch.arange(n), torch.arange(n))], entries)


def all_but_blocks(sizes: Sequence[int] | Tensor) -> StructuredWeights:
    """Return the matrix of ones with r diagonal blocks of zeros, of these `sizes`. O(n log r)."""
    edges = [0, *accumulate(check_count("A block's size", size) for size in _listed(sizes))]

    def off_diagonal(first: int, last: int) -> Iterator[Block]:
        if last - first > 1:
            middle = (first + last) // 2
            upper = torch.arange(edges[first], edges[middle])
            lower = torch.arange(edges[middle], edges[last])
            yield _ones(upper, lower)
            yield _ones(lower, upper)
            yield from off_diagonal(first, middle)
            yield from off_diagonal(middle, last)

    shape = _check_shape(edges[-1], edges[-1])
    return _only_blocks(shape, list(off_diagonal(0, len(edges) - 1)))


def monotone_missing(lengths: Sequence[int] | Tensor, d: int) -> StructuredWeights:
    """Return the (n, d) matrix whose row i is `lengths[i]` ones and then zeros.

    With r different lengths, it stores O((n + d) log r) numbers.
    """
    checked = [check_count("A row's length", length, least=0) for length in _listed(lengths)]
    shape = _check_shape(len(checked), d)
    if max(checked) > d:
        raise Error(f"A row's length is {max(checked)}, above d={d}. Pass lengths up to d.")
    ordered, order = torch.tensor(checked).sort(stable=True)
    steps, counts = ordered.unique_consecutive(return_counts=True)
    ends, edges = steps.tolist(), [0, *accumulate(counts.tolist())]

    def staircase(first: int, last: int, start: int) -> Iterator[Block]:
        if first < last:
            middle = (first + last) // 2
            if ends[middle] > start:
                yield _ones(order[edges[middle] : edges[last]], torch.arange(start, ends[middle]))
            yield from staircase(first, middle, start)
            yield from staircase(middle + 1, last, ends[middle])

    return _only_blocks(shape, list(staircase(0, len(ends), 0)))


def _listed(values: Any) -> list[Any]:
    with wrap_errors(f"Expected a list of whole numbers, not {values!r}", "Pass one for each."):
        return list(values.tolist() if hasattr(values, "tolist") else values)


def _check_shape(n: int, d: int) -> tuple[int, int]:
    return check_count("The number of rows", n), check_count("The number of columns", d)


def _ones(rows: Tensor, columns: Tensor) -> Block:
    block = Block(rows, columns, torch.ones(len(rows)), torch.ones(len(columns)))
    return _owned(block, torch.float32)


def _owned(block: Block, dtype: torch.dtype) -> Block:
    """Return a copy, because safetensors cannot save tensors that share memory."""
    rows, columns, u, v = block
    return Block(rows.clone(), columns.clone(), u.to(dtype, copy=True), v.to(dtype, copy=True))


def _only_blocks(shape: tuple[int, int], blocks: Sequence[Block]) -> StructuredWeights:
    like = blocks[0].row_weights if blocks else torch.empty(0)
    dtypes = torch.int64, torch.int64, like.dtype, like.dtype
    entries = Entries(*(like.new_zeros(0, dtype=dtype) for dtype in dtypes))
    return StructuredWeights(shape, blocks, entries)


def _check_disjoint(weights: StructuredWeights) -> None:
    for i, block in enumerate(weights.blocks):
        if any(len(side.unique()) < len(side) for side in (block.rows, block.columns)):
            raise Error(f"Block {i} names a row or a column twice. Name each once.")
        for j, other in enumerate(weights.blocks[:i]):
            share_rows = torch.isin(block.rows, other.rows).any()
            if share_rows and torch.isin(block.columns, other.columns).any():
                raise Error(f"Blocks {j} and {i} overlap. Move the overlap to the sparse part.")
