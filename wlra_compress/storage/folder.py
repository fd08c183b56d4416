"""The files of a saved model: their names, their checksums, and safetensors files."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from wlra_compress.errors import Error, wrap_errors

WEIGHTS = "model.safetensors"
INDEX = f"{WEIGHTS}.index.json"
CONFIG = "config.json"
MANIFEST = "manifest.json"
PENDING = "manifest.pending.json"
"""A killed save of an earlier release leaves this, and it may be the manifest of the weights."""
UNFINISHED = ".wlra-unfinished"
"""The folder in which a streamed job works."""

Checksums: TypeAlias = dict[str, str | None]
"""The SHA-256 of each file by its name, or None for a file that is not checked."""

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


def write_tensors(path: Path, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    """Write `tensors` to `path`, with one or two entries of `metadata` in their given order."""
    save_file(apart(tensors), path, metadata)
    # safetensors writes them in a random order, and equal models should give equal files.
    wanted, swapped = (
        json.dumps(dict(items), separators=(",", ":")).encode()
        for items in (metadata.items(), reversed(metadata.items()))
    )
    with path.open("rb+") as file:
        header = file.read(int.from_bytes(file.read(8), "little"))
        file.seek(8)
        file.write(header.replace(swapped, wanted, 1))


def apart(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Make the `tensors` contiguous, and copy those that overlap, which safetensors refuses."""
    storages, found = set[int](), {}
    for key, tensor in tensors.items():
        tensor = tensor.contiguous()
        storage = tensor.untyped_storage().data_ptr()
        found[key] = tensor.clone() if storage in storages else tensor
        storages.add(storage)
    return found


def inside(path: Path) -> Path:
    """Return `path`, unless it is missing, or is a link that leaves its folder or its Hub cache."""
    if not path.is_file():
        raise Error(f"{path} is missing, or is no file. Copy or save the folder again.")
    home = path.parent.resolve()
    caches = (up.parents[1] for up in home.parents if up.match("models--*/snapshots"))
    cached = "blobs" in path.resolve().parts and any(map(path.resolve().is_relative_to, caches))
    if path.resolve().parent != home and not cached:
        raise Error(f"{path} is a link that leaves its folder. Put the file itself there.")
    return path


def checksum(path: Path) -> str:
    """Return the SHA-256 of the file at `path`."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fields_checksum(fields: Mapping[str, Any]) -> str:
    """Hash the JSON object `fields` but for its "sha256", whatever its order and spacing."""
    others = {key: value for key, value in fields.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(others, sort_keys=True).encode()).hexdigest()
