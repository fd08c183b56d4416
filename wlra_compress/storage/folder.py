"""Reads and writes the two files of a saved model as one.

Two files cannot be replaced at once. So the new manifest is first written under a pending
name, then the weights are replaced, then the manifest. Each manifest holds the checksum of
its weights, and whichever matches the weights file is the true one.
"""

import ctypes
import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.files import clear_leftovers, move, replacing, write_text
from wlra_compress.storage.manifest import MAX_BYTES, Manifest, is_ours, parse

WEIGHTS = "model.safetensors"
MANIFEST = "manifest.json"
PENDING = "manifest.pending.json"


def write(folder: Path, tensors: dict[str, Tensor], describe: Callable[[str], Manifest]) -> None:
    """Write `tensors`, and the manifest that `describe` makes from their checksum."""
    with wrap_errors(f"Could not write to {folder}", "Free some space, or choose another folder."):
        check_ours(folder)
        _tidy(folder)
        try:
            with replacing(folder / WEIGHTS) as scratch:
                save_file(apart(tensors), scratch, {"format": "pt"})
                manifest = describe(_checksum(scratch))
                text = manifest.model_dump_json(indent=1, exclude_defaults=True)
                write_text(folder / PENDING, text + "\n")
            move(folder / PENDING, folder / MANIFEST)
        except BaseException:
            with suppress(OSError, Error):
                _tidy(folder)
            raise


def apart(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Make the tensors contiguous, and copy those that overlap, which safetensors refuses."""
    storages, found = set[int](), {}
    for key, tensor in tensors.items():
        tensor = tensor.contiguous()
        storage = tensor.untyped_storage().data_ptr()
        found[key] = tensor.clone() if storage in storages else tensor
        storages.add(storage)
    return found


def check_ours(folder: Path) -> None:
    """Refuse a folder where saving would replace a file that something else wrote."""
    manifests = [folder / name for name in (MANIFEST, PENDING) if (folder / name).exists()]
    foreign = [path for path in manifests if not is_ours(_text(path))]
    if not manifests and (folder / WEIGHTS).exists():
        foreign.append(folder / WEIGHTS)
    if foreign:
        raise Error(f"{foreign[0]} is not ours to replace. Save to another folder, or move it.")


def read_manifest(folder: Path) -> Manifest:
    """Return the manifest that belongs to the folder's weights, which it checks."""
    paths = [folder / name for name in (PENDING, MANIFEST) if (folder / name).exists()]
    if not paths:
        raise Error(f"There is no {folder / MANIFEST}. Pass a folder that wlra.save wrote.")
    with wrap_errors(f"Could not read {folder}", "Check that both of its files can be read."):
        manifests = [parse(_text(path), str(path)) for path in paths]
        checksum = _checksum(inside(folder / WEIGHTS))
    for manifest in manifests:
        if manifest.sha256 == checksum:
            return manifest
    raise Error(
        f"{folder / WEIGHTS} is damaged, cut off or from another model: its checksum is not "
        "the manifest's. Copy or save the folder again."
    )


def read_tensors(folder: Path) -> dict[str, Tensor]:
    with wrap_errors(f"{folder / WEIGHTS} is no safetensors file", "Save the model again."):
        return read_file(folder / WEIGHTS)


def read_file(path: Path, copied: Callable[[Tensor], bool] = lambda _: True) -> dict[str, Tensor]:
    """Read a safetensors file. Tensors that are not `copied` into memory stay mapped.

    Copies are aligned as fresh tensors are, and do not depend on the file any more. They are read
    past the mapping, whose pages would otherwise count as memory too.
    """
    tensors = load_file(path)
    empty = {key: torch.empty_like(tensor) for key, tensor in tensors.items() if copied(tensor)}
    tensors |= empty
    with path.open("rb") as file:
        start = _data_start(file)
        header = json.loads(file.read(start - file.tell()))
        for key, tensor in empty.items():
            file.seek(start + header[key]["data_offsets"][0])
            # A NumPy view would bar the tensor from ever being resized.
            memory = (ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr())
            if file.readinto(memory) != tensor.nbytes:
                raise EOFError(f"it ends within {key!r}")
    return tensors


def tensor_bytes(folder: Path) -> int:
    """Return the size of the weights file without its header."""
    with (folder / WEIGHTS).open("rb") as file:
        return (folder / WEIGHTS).stat().st_size - _data_start(file)


def _data_start(file: BinaryIO) -> int:
    """Read the length of the header, which a safetensors file begins with, and return its end."""
    return 8 + int.from_bytes(file.read(8), "little")


def _tidy(folder: Path) -> None:
    """Complete or take back a write that did not end."""
    for name in (WEIGHTS, PENDING):
        clear_leftovers(folder / name)
    pending, weights = folder / PENDING, folder / WEIGHTS
    if not pending.exists():
        return
    if weights.exists() and parse(_text(pending), str(pending)).sha256 == _checksum(weights):
        move(pending, folder / MANIFEST)
    else:
        pending.unlink()


def inside(path: Path) -> Path:
    """Refuse a missing file, and a link to another place than its folder or its hub cache."""
    if not path.is_file():
        raise Error(f"{path} is missing, or is no file. Copy or save the folder again.")
    home = path.parent.resolve()
    caches = (up.parents[1] for up in home.parents if up.match("models--*/snapshots"))
    cached = "blobs" in path.resolve().parts and any(map(path.resolve().is_relative_to, caches))
    if path.resolve().parent != home and not cached:
        raise Error(f"{path} is a link that leaves its folder. Put the file itself there.")
    return path


def _text(path: Path) -> bytes:
    if inside(path).stat().st_size > MAX_BYTES:
        raise Error(f"{path} is over {MAX_BYTES:,} bytes, so it is no manifest. Check the folder.")
    return path.read_bytes()


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
