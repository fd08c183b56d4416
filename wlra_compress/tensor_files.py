"""Tensors in safetensors files: those of a saved model, of a work folder, and temporary ones."""

import json
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from wlra_compress.errors import Error, wrap_errors

_DTYPES = {
    **{f"F{bits}": getattr(torch, f"float{bits}") for bits in (16, 32, 64)},
    **{f"I{bits}": getattr(torch, f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"U{bits}": getattr(torch, f"uint{bits}") for bits in (8, 16, 32, 64)},
    "BF16": torch.bfloat16,
    "BOOL": torch.bool,
    "C64": torch.complex64,
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E4M3FNUZ": torch.float8_e4m3fnuz,
    "F8_E5M2": torch.float8_e5m2,
    "F8_E5M2FNUZ": torch.float8_e5m2fnuz,
    "F8_E8M0": torch.float8_e8m0fnu,
}


class TensorFile:
    """The safetensors file at `path`, which may be larger than memory.

    `meta` has a meta tensor for each key, and `metadata` the strings of the file's header.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._version = path, version_of(path)
        with self._opened() as file:
            self.metadata: dict[str, str] = file.metadata() or {}
            entries = {key: file.get_slice(key) for key in file.offset_keys()}
            self.meta = {
                key: torch.empty(entry.get_shape(), dtype=_DTYPES[entry.get_dtype()], device="meta")
                for key, entry in entries.items()
            }

    def read(self, key: str) -> Tensor:
        """Read the tensor `key` onto the CPU. It does not depend on the file afterwards."""
        with self._opened() as file:
            # The reader's own memory is not aligned as torch's is, and cannot be resized.
            return file.get_tensor(key).clone()

    def read_all(self) -> dict[str, Tensor]:
        """Read every tensor as `read` does."""
        with self._opened() as file:
            return {key: file.get_tensor(key).clone() for key in self.meta}

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        # The default backend maps the whole file as private memory, which may not be there.
        with (
            wrap_errors(f"Could not read {self.path} as safetensors", "Copy or save it again."),
            safe_open(self.path, "pt", backend="pread") as file,
            torch.device("cpu"),
        ):
            yield file
        if version_of(self.path) != self._version:
            raise Error(f"{self.path} changed while it was being read. Run the same again.")


def version_of(path: Path) -> tuple[int, int] | None:
    """Return a value that changes when the file at `path` does."""
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


def write_tensors(path: Path, tensors: Mapping[str, Tensor], **metadata: str) -> None:
    """Write `tensors` from any device to `path`, with at most one entry of `metadata`."""
    metadata = {"format": "pt"} | metadata
    save_file(_apart(tensors), path, metadata)
    # safetensors writes the entries in a random order, and equal models should give equal files.
    wanted, swapped = (
        json.dumps(dict(items), separators=(",", ":")).encode()
        for items in (metadata.items(), reversed(metadata.items()))
    )
    with path.open("rb+") as file:
        header = file.read(int.from_bytes(file.read(8), "little"))
        file.seek(8)
        file.write(header.replace(swapped, wanted, 1))


def _apart(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Make the `tensors` contiguous, and copy those that overlap, which safetensors refuses."""
    storages, found = set[int](), {}
    for key, tensor in tensors.items():
        tensor = tensor.detach().cpu().contiguous()
        storage = tensor.untyped_storage().data_ptr()
        found[key] = tensor.clone() if storage in storages else tensor
        storages.add(storage)
    return found


def can_write(tensor: Tensor) -> bool:
    """Tell whether safetensors has the layout and the dtype of `tensor`."""
    return tensor.layout is torch.strided and tensor.dtype in _DTYPES.values()


def temporary_file(tensors: Mapping[str, Tensor], mapped: bool = False) -> Any:
    """Write `tensors` to a temporary file, and return safetensors' reader of it.

    The open file is deleted at once, so that even a killed process leaves nothing behind. If it is
    `mapped`, the tensors that are read stay in the file, and the system pages them in and out.
    """
    with (
        wrap_errors("Could not write to a temporary file", "Point TMPDIR at more space."),
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
    ):
        write_tensors(path := Path(folder) / "tensors", tensors)
        return safe_open(path, "pt", backend="mmap" if mapped else "pread")
