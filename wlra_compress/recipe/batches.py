"""Batches of tensors that are already in memory."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

BATCH_SIZE = 128


class Batches:
    """Rows of `tensors`, `size` at a time, without a DataLoader's cost for each example.

    One tensor gives bare tensors, and several give tuples: `Batches(*examples)`. With a `seed`,
    each pass takes a new random order.
    """

    def __init__(self, *tensors: Tensor, size: int = BATCH_SIZE, seed: int | None = None) -> None:
        self._tensors = tensors
        self._size = size
        self._generator = None if seed is None else torch.Generator().manual_seed(seed)

    def __len__(self) -> int:
        return -(-len(self._tensors[0]) // self._size)

    def __iter__(self) -> Iterator[Any]:
        for rows in self._rows():
            batch = tuple(tensor[rows] for tensor in self._tensors)
            yield batch if len(batch) > 1 else batch[0]

    def _rows(self) -> tuple[Tensor | slice, ...]:
        count = len(self._tensors[0])
        if self._generator is None:
            return tuple(slice(start, start + self._size) for start in range(0, count, self._size))
        return torch.randperm(count, generator=self._generator, device="cpu").split(self._size)
