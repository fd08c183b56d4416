"""A list of tensors that goes on in a temporary file, so that memory stays flat."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from io import BufferedRandom
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from wlra_compress.errors import wrap_errors

MEMORY_BYTES = 32 * 2**20


@dataclass(frozen=True)
class _Stored:
    offset: int
    shape: torch.Size
    dtype: torch.dtype
    layout: torch.layout
    device: torch.device
    order: list[int]
    """The axes from the slowest in memory to the fastest. `shape` is in this order."""


class TensorCache:
    """Keeps copies of nested tensors, and hands back fresh ones, each on its own device.

    Copies stay there until `capacity` bytes have gathered, as taking them off waits for the device.
    """

    def __init__(self, capacity: int = 0) -> None:
        self._capacity = max(capacity, MEMORY_BYTES)
        self._written: list[Any] = []
        self._held: list[Any] = []
        self._held_bytes = 0

    def __len__(self) -> int:
        return len(self._written) + len(self._held)

    def __iter__(self) -> Iterator[Any]:
        for item in self._written:
            yield tree_map_only(_Stored, self._read, item)
        for item in self._held:
            yield tree_map_only(Tensor, self._copy, item)

    def append(self, item: Any) -> None:
        self._held.append(tree_map_only(Tensor, self._hold, item))
        if self._held_bytes > self._capacity:
            self._written += tree_map_only(Tensor, self._write, self._held)
            self._held, self._held_bytes = [], 0

    @cached_property
    def _file(self) -> BufferedRandom:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _copy(self, tensor: Tensor) -> Tensor:
        return tensor.detach().clone()

    def _hold(self, tensor: Tensor) -> Tensor:
        self._held_bytes += tensor.numel() * tensor.element_size()
        return self._copy(tensor)

    def _write(self, tensor: Tensor) -> _Stored:
        dense = tensor.to_dense()
        strides = dense.stride()
        order = sorted(range(dense.ndim), key=lambda axis: -strides[axis])
        dense = dense.permute(order).cpu().contiguous()
        with _disk():
            kind = dense.shape, dense.dtype, tensor.layout, tensor.device
            stored = _Stored(self._file.seek(0, 2), *kind, order)
            self._file.write(_bytes_of(dense))
        return stored

    def _read(self, stored: _Stored) -> Tensor:
        tensor = torch.empty(stored.shape, dtype=stored.dtype, device="cpu")
        with _disk():
            self._file.seek(stored.offset)
            self._file.readinto(_bytes_of(tensor))
        tensor = tensor.to(stored.device).permute([*map(stored.order.index, range(tensor.ndim))])
        return tensor if stored.layout is torch.strided else tensor.to_sparse(layout=stored.layout)


def _bytes_of(tensor: Tensor) -> memoryview:
    # A view of one element may keep any stride, so the strides are given anew.
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data


def _disk() -> AbstractContextManager[None]:
    return wrap_errors(
        "Could not keep the calibration data in a temporary file",
        "Pass fewer batches, or point TMPDIR at a folder with more space.",
    )
