"""A list of tensors that goes on in temporary files, so that memory stays flat."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from wlra_compress.tensor_files import can_write, temporary_file

MEMORY_BYTES = 32 * 2**20
_GROWTH = 32
"""A new file takes one part in so many of all bytes or more, which keeps the open files few."""


@dataclass(frozen=True)
class _Written:
    key: str
    device: torch.device
    order: list[int]
    """The axes from the slowest in memory to the fastest, which is their order in the file."""


class TensorCache:
    """Keeps copies of nested tensors, and hands back fresh ones, each on its own device.

    Copies stay there until `capacity` bytes have gathered, as taking them off waits for the device.
    """

    def __init__(self, capacity: int = 0) -> None:
        self._capacity = max(capacity, MEMORY_BYTES)
        self._written: list[tuple[Any, Any]] = []
        """Pairs of a file's reader and an item."""
        self._held: list[Any] = []
        self._held_bytes = self._written_bytes = 0

    def __len__(self) -> int:
        return len(self._written) + len(self._held)

    def __iter__(self) -> Iterator[Any]:
        for file, item in [*self._written, *((None, item) for item in self._held)]:
            yield tree_map_only((Tensor, _Written), partial(_fresh, file), item)

    def append(self, item: Any) -> None:
        """Add a copy of `item`: a tensor, or lists, tuples and dicts that hold some."""
        self._held.append(tree_map_only(Tensor, self._hold, item))
        if self._held_bytes > max(self._capacity, self._written_bytes // _GROWTH):
            self._write()

    def _hold(self, tensor: Tensor) -> Tensor:
        self._held_bytes += tensor.nbytes if can_write(tensor) else 0
        return tensor.detach().clone()

    def _write(self) -> None:
        tensors: dict[str, Tensor] = {}

        def take(tensor: Tensor) -> Tensor | _Written:
            if not can_write(tensor):
                return tensor
            order = sorted(range(tensor.ndim), key=lambda axis: -tensor.stride()[axis])
            tensors[key := str(len(tensors))] = tensor.permute(order)
            return _Written(key, tensor.device, order)

        items = tree_map_only(Tensor, take, self._held)
        file = temporary_file(tensors)
        self._written += [(file, item) for item in items]
        self._written_bytes += self._held_bytes
        self._held, self._held_bytes = [], 0


def _fresh(file: Any, kept: Tensor | _Written) -> Tensor:
    if isinstance(kept, Tensor):
        return kept.clone()
    with torch.device("cpu"):
        tensor = file.get_tensor(kept.key)
    # The reader's own memory is not aligned as torch's is, and cannot be resized.
    return tensor.to(kept.device, copy=True).permute([*map(kept.order.index, range(tensor.ndim))])
