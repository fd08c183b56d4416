"""Copies of packed weights that share their memory until one of them is written to."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor


def copy_on_write(tensor: Tensor) -> Tensor:
    """Copy `tensor`. Where it fills its storage on the CPU, the copy takes no memory yet."""
    tensor = tensor.detach()
    plain = type(tensor) is Tensor and tensor.is_cpu and tensor.is_contiguous()
    storage = tensor.untyped_storage() if plain else None
    # Memory that torch may not resize is not its own, as after torch.load or beside a NumPy view.
    # A write to a lazy clone of it would crash.
    if storage is not None and storage.resizable() and 0 < tensor.nbytes == storage.nbytes():
        with suppress(RuntimeError):
            return torch._lazy_clone(tensor)
    return tensor.clone(memory_format=torch.contiguous_format)


def _address(tensor: Tensor) -> int:
    return torch._C._data_address(tensor) + int(tensor.storage_offset()) * tensor.element_size()  # type: ignore[attr-defined]


address: Callable[[Tensor], int] = getattr(Tensor, "const_data_ptr", _address)
"""Where a tensor's values are. `data_ptr` would count as a write, and end the sharing."""
