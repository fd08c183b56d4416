"""Reads and writes the files of a saved model.

One checksum covers them. The manifest holds that of the weights file, whose header holds those of
the manifest's other fields and of the files beside it.
"""

import ctypes
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.files import files_under, within
from wlra_compress.storage.manifest import FORMAT, MAX_BYTES, Manifest, is_ours, parse
from wlra_compress.storage.transaction import reading, writing

WEIGHTS = "model.safetensors"
INDEX = f"{WEIGHTS}.index.json"
MANIFEST = "manifest.json"
PENDING = "manifest.pending.json"
"""A killed save of an earlier release leaves this, and it may be the manifest of the weights."""
UNFINISHED = ".wlra-unfinished"
"""The folder in which a streamed job works."""

_FILES = "wlra_files"
_UNCHECKED = {"config.json", "generation_config.json", "report.txt", "report.json", "accuracy.png"}
"""The first holds its own checksum, the second is for users to edit, and no code reads the rest."""


@contextmanager
def replacing_model(folder: Path, with_companions: bool) -> Iterator[Path]:
    """Yield a folder for the files of a new model, which then take the place of the old one's.

    The files that were saved beside the old one go too, if the new one comes `with_companions`.
    """

    def outdated() -> list[str]:
        check_ours(folder)
        return [PENDING, *shard_files(folder), *(listed_files(folder) if with_companions else ())]

    with reading(folder):
        check_ours(folder)
    with writing(folder, outdated) as staged:
        yield staged


def shard_files(folder: Path) -> list[str]:
    """Name the shards of an earlier compressed model, and their index."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        config = json.loads((folder / "config.json").read_bytes())
        if config["quantization_config"]["quant_method"] == FORMAT:
            return [INDEX, *(path.name for path in folder.glob("model-?????-of-?????.safetensors"))]
    return []


def write(staged: Path, tensors: dict[str, Tensor], manifest: Manifest, kept: Iterable[str]) -> str:
    """Add the weights and the manifest to the `staged` files, and return the checksum of all.

    `kept` are the files of the model before, which stay listed for a later save to remove.
    """
    fields = json.loads(manifest.model_dump_json(exclude_defaults=True))
    listed: dict[str, str | None] = dict.fromkeys(kept)
    listed |= {n: None if n in _UNCHECKED else checksum(staged / n) for n in files_under(staged)}
    listed[MANIFEST] = fields_checksum(fields)
    metadata = {"format": "pt", _FILES: json.dumps(listed, sort_keys=True)}
    save_file(apart(tensors), staged / WEIGHTS, metadata)
    _order_metadata(staged / WEIGHTS, metadata)
    fields["sha256"] = checksum(staged / WEIGHTS)
    (staged / MANIFEST).write_text(json.dumps(fields, indent=1) + "\n")
    return fields["sha256"]


def _order_metadata(path: Path, metadata: dict[str, str]) -> None:
    """safetensors writes it in a random order, and equal models should give equal files."""
    wanted, swapped = (
        json.dumps(dict(items), separators=(",", ":")).encode()
        for items in (metadata.items(), reversed(metadata.items()))
    )
    with path.open("rb+") as file:
        header = file.read(_data_start(file) - 8)
        file.seek(8)
        file.write(header.replace(swapped, wanted, 1))


def listed_files(folder: Path) -> dict[str, str | None]:
    """Name the files that were saved with the weights, with any checksum. Old saves list none."""
    unreadable = suppress(OSError, SafetensorError, ValueError, TypeError)
    with unreadable, safe_open(folder / WEIGHTS, "pt") as file:
        return dict(json.loads((file.metadata() or {}).get(_FILES, "{}")))
    return {}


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
    foreign = [path for path in manifests if not is_manifest(path)]
    if not manifests and (folder / WEIGHTS).exists():
        foreign.append(folder / WEIGHTS)
    if foreign:
        raise Error(f"{foreign[0]} is not ours to replace. Save to another folder, or move it.")


def is_manifest(path: Path) -> bool:
    return path.exists() and is_ours(_text(path))


def read_manifest(folder: Path) -> Manifest:
    """Return the folder's manifest, after checking every file that was saved with it."""
    paths = [folder / name for name in (PENDING, MANIFEST) if (folder / name).exists()]
    if not paths and (folder / UNFINISHED).exists():
        raise Error(f"The job that writes {folder} has not ended. Run it again, and it goes on.")
    if not paths:
        raise Error(f"There is no {folder / MANIFEST}. Pass a folder that wlra.save wrote.")
    with wrap_errors(f"Could not read {folder}", "Check that its files can be read."):
        manifests = {path: parse(_text(path), str(path)) for path in paths}
        found = checksum(inside(folder / WEIGHTS))
        for path in (path for path in paths if manifests[path].sha256 == found):
            _check_listed(folder, json.loads(_text(path)))
            return manifests[path]
    raise Error(
        f"{folder / WEIGHTS} is damaged, cut off or from another model: its checksum is not "
        "the manifest's. Copy or save the folder again."
    )


def _check_listed(folder: Path, manifest: dict[str, Any]) -> None:
    """A file that is absent is missed by whatever needs it."""
    for name, saved in listed_files(folder).items():
        if saved is None or not (path := within(folder, name)).exists():
            continue
        if saved != (fields_checksum(manifest) if name == MANIFEST else checksum(inside(path))):
            raise Error(
                f"{path} has changed since the model was saved: its checksum differs. "
                "Copy or save the folder again."
            )


def read_tensors(folder: Path) -> dict[str, Tensor]:
    with wrap_errors(f"{folder / WEIGHTS} is no safetensors file", "Save the model again."):
        return read_file(folder / WEIGHTS)


def read_file(path: Path, copied: Callable[[Tensor], bool] = lambda _: True) -> dict[str, Tensor]:
    """Read a safetensors file. Tensors that are not `copied` into memory stay mapped.

    Copies are aligned as fresh tensors are, and do not depend on the file any more. They are read
    past the mapping, whose pages would otherwise count as memory too.
    """
    tensors, file = load_file(path), TensorFile(path)
    return {key: file.read(key) if copied(tensor) else tensor for key, tensor in tensors.items()}


class TensorFile:
    """A safetensors file, whose tensors are read one at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._version = self._now()
        with wrap_errors(f"{path} is no safetensors file", "Copy or save it again."):
            self.hollow = {key: tensor.to("meta") for key, tensor in load_file(path).items()}
        with path.open("rb") as file:
            self._start = _data_start(file)
            self._header = json.loads(file.read(self._start - file.tell()))

    def read(self, key: str) -> Tensor:
        tensor = torch.empty(self.hollow[key].shape, dtype=self.hollow[key].dtype, device="cpu")
        # A NumPy view would bar the tensor from ever being resized.
        memory = (ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr())
        with self.path.open("rb") as file:
            file.seek(self._start + self._header[key]["data_offsets"][0])
            if file.readinto(memory) != tensor.nbytes or self._now() != self._version:
                raise Error(f"{self.path} changed while it was being read. Run the same again.")
        return tensor

    def _now(self) -> tuple[int, int]:
        return (status := self.path.stat()).st_size, status.st_mtime_ns


def tensor_bytes(folder: Path) -> dict[str, int]:
    """Return the size of each tensor in the weights file."""
    with (folder / WEIGHTS).open("rb") as file:
        header = json.loads(file.read(_data_start(file) - file.tell()))
    header.pop("__metadata__", None)
    return {
        key: entry["data_offsets"][1] - entry["data_offsets"][0] for key, entry in header.items()
    }


def _data_start(file: BinaryIO) -> int:
    """Read the length of the header, which a safetensors file begins with, and return its end."""
    return 8 + int.from_bytes(file.read(8), "little")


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


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fields_checksum(fields: Mapping[str, Any]) -> str:
    """Hash a JSON object but for its "sha256", whatever its order and spacing."""
    others = {key: value for key, value in fields.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(others, sort_keys=True).encode()).hexdigest()
