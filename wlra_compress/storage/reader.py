"""Checks and reads a saved model, whether a manifest or a config.json describes it.

A manifest holds the checksum of the weights file, whose header holds those of the manifest's other
fields and of the files beside it. A config.json holds all checksums itself.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import Error, warn, wrap_errors
from wlra_compress.files import within
from wlra_compress.layers.coding.state import decoded
from wlra_compress.storage import state
from wlra_compress.storage.config import (
    DIFFUSERS_KEY,
    TRANSFORMERS_KEY,
    config_checksum,
    read_config,
    read_settings,
)
from wlra_compress.storage.folder import (
    CONFIG,
    INDEX,
    MANIFEST,
    PENDING,
    UNFINISHED,
    WEIGHTS,
    Checksums,
    checksum,
    fields_checksum,
    inside,
)
from wlra_compress.storage.manifest import FORMAT_VERSION, MAX_BYTES, Manifest, is_ours, parse
from wlra_compress.storage.transaction import reading
from wlra_compress.tensor_files import TensorFile

FILES_KEY = "wlra_files"
"""The key in the header of the weights file that lists the files which were saved with it."""


@dataclass(frozen=True)
class SavedModel:
    """A `folder`, with its `manifest` or else our `settings` from its config.json."""

    folder: Path
    manifest: Manifest | None
    settings: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "SavedModel":
        """Read the description of the model in `folder`, and check all files but its shards."""
        settings, listed = read_settings(folder), _listed_in_weights(folder)
        if not settings or listed or manifests_in(folder):
            try:
                manifest = _read_manifest(folder)
            except Error as error:
                if not settings or listed or "sha256" in settings:
                    raise
                # Before it wrote checksums, save_pretrained left an earlier manifest where it was.
                warn(f"{folder} is read without its manifest and unchecked, since: {error}")
            else:
                if settings and CONFIG in listed:
                    _check_files(folder, [], settings, TRANSFORMERS_KEY)
                return cls(folder, manifest, {})
        weight_files(folder)
        _check_companions(folder, settings)
        return cls(folder, None, settings)

    def read(self) -> dict[str, Tensor]:
        """Check any shards, and return all tensors, the tied ones under each of their keys."""
        # `open` has compared a manifest's checksum already.
        fields = self.settings if self.manifest is None else dict(self.manifest) | {"sha256": None}
        return read_weights(weight_files(self.folder), fields)


def _read_file(file: Path) -> dict[str, Tensor]:
    if file.suffix == ".safetensors":
        return TensorFile(file).read_all()
    saved = torch.load(file, map_location="cpu", weights_only=True)
    return {key: tensor.clone() for key, tensor in saved.items()}


def read_weights(
    files: Sequence[Path],
    fields: Mapping[str, Any],
    key: str = TRANSFORMERS_KEY,
    read_file: Callable[[Path], dict[str, Tensor]] = _read_file,
) -> dict[str, Tensor]:
    """Check and decode the weights `files` of one folder, and add the keys of tied tensors.

    `fields` are those of its manifest, or our settings from under `key` of its config.json.
    """
    with reading(folder := files[0].parent):
        if fields:
            _check_files(folder, files, fields, key)
        stored = {name: tensor for file in files for name, tensor in read_file(file).items()}
    encodings = fields.get("encodings", {})
    tensors = state.decode(decoded(stored, encodings), encodings)
    with wrap_errors("The saved model names a tensor that is not stored", "Save it again."):
        tensors |= {alias: tensors[name] for alias, name in fields.get("aliases", {}).items()}
        return tensors | {name: tensors[name] for name in fields.get("buffers", ())}


def check_pretrained(folder: Path) -> None:
    """Check every file in a `folder` of `save_pretrained` or of shards, in all of its variants."""
    for key in (TRANSFORMERS_KEY, DIFFUSERS_KEY):
        if settings := read_settings(folder, key):
            names = [name for name, saved in _checksums(settings.get("sha256")).items() if saved]
            files = [inside(within(folder, name)) for name in names if name != CONFIG]
            _check_files(folder, files, settings, key)
            _check_companions(folder, settings)


def weight_files(folder: Path) -> list[Path]:
    """List the one weights file of `folder`, or else its shards."""
    if (folder / WEIGHTS).exists() or not (folder / INDEX).exists():
        return [inside(folder / WEIGHTS)]
    return [inside(within(folder, name)) for name in shards_in(inside(folder / INDEX))]


def shards_in(index: Path) -> list[str]:
    """Name the files that an `index` of shards lists, and refuse any outside of its folder."""
    with wrap_errors(f"{index} is damaged", "Save the model again."):
        names = sorted(set(json.loads(index.read_bytes())["weight_map"].values()))
    if outside := [name for name in names if Path(name).is_absolute() or ".." in Path(name).parts]:
        raise Error(f"{index} names {outside[0]!r}, outside of its folder. Save the model again.")
    return names


def listed_files(folder: Path) -> Checksums:
    """Return the files that were saved beside the model in `folder`. Old saves list none."""
    listed = _checksums(read_settings(folder).get("files")) | _listed_in_weights(folder)
    return {name: saved for name, saved in listed.items() if name not in (MANIFEST, CONFIG)}


def has_manifest(folder: Path) -> bool:
    """Tell whether `folder` has a file with a manifest's name, whatever that holds."""
    return any((folder / name).exists() for name in (PENDING, MANIFEST))


def manifests_in(folder: Path) -> list[str]:
    """Name the files in `folder` that are manifests of ours."""
    paths = (folder / name for name in (PENDING, MANIFEST))
    return [path.name for path in paths if path.exists() and is_ours(_text(path))]


def _listed_in_weights(folder: Path) -> Checksums:
    with suppress(Error, ValueError, RecursionError):
        return _checksums(json.loads(TensorFile(folder / WEIGHTS).metadata.get(FILES_KEY, "{}")))
    return {}


def _checksums(field: object) -> Checksums:
    return field if isinstance(field, dict) else {}


def _read_manifest(folder: Path) -> Manifest:
    paths = [folder / name for name in (PENDING, MANIFEST) if (folder / name).exists()]
    if not paths and (folder / UNFINISHED).exists():
        raise Error(f"The job that writes {folder} has not ended. Run it again, and it goes on.")
    if not paths:
        raise Error(f"There is no {folder / MANIFEST}. Pass a folder that wlra.save wrote.")
    with wrap_errors(f"Could not read {folder}", "Check that its files can be read."):
        manifests = {path: parse(_text(path), str(path)) for path in paths}
        found = checksum(inside(folder / WEIGHTS))
        for path, manifest in manifests.items():
            if manifest.sha256 == found:
                listed = _listed_in_weights(folder)
                own = fields_checksum(json.loads(_text(path)))
                if listed.pop(MANIFEST, None) not in (None, own):
                    raise _changed(path)
                _check_listed(folder, listed)
                return manifest
    raise Error(
        f"{folder / WEIGHTS} is damaged, cut off or from another model: its checksum is not "
        "the manifest's. Copy or save the folder again."
    )


def _check_files(
    folder: Path, weights: Iterable[Path], settings: Mapping[str, Any], key: str
) -> None:
    """Compare `weights` and config.json with any checksums in `settings`, which are under `key`."""
    if (version := settings.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise Error(
            f"The model has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade wlra_compress."
        )
    if (saved := settings.get("sha256")) is None:
        return
    found = {}
    with wrap_errors(f"Could not read {folder}", "Copy or save the folder again."):
        if (config := read_config(folder, key)) is not None:
            if config[key].get("sha256") != saved:
                raise Error(f"{folder} was saved to while it was being loaded. Load it again.")
            found[CONFIG] = config_checksum(config, key)
        indices = [n for n in saved if ".index." in n and within(folder, n).exists()]
        found |= {n: checksum(folder / n) for n in (*(file.name for file in weights), *indices)}
        if changed := [name for name in found if saved.get(name, "") not in (found[name], None)]:
            fix = f' If the change is meant, remove "sha256" from {CONFIG}.'
            raise _changed(folder / changed[0], fix)


def _check_companions(folder: Path, settings: Mapping[str, Any]) -> None:
    if "sha256" in settings:
        _check_listed(folder, _checksums(settings.get("files")))


def _check_listed(folder: Path, listed: Checksums) -> None:
    """An absent file passes, since a download may leave out those that it does not need."""
    with wrap_errors(f"Could not read {folder}", "Check that its files can be read."):
        for name, saved in listed.items():
            path = within(folder, name)
            if saved and path.exists() and checksum(inside(path)) != saved:
                raise _changed(path)


def _changed(path: Path, other_fix: str = "") -> Error:
    return Error(
        f"{path} has changed since the model was saved: its checksum differs. "
        f"Copy or save the folder again.{other_fix}"
    )


def _text(path: Path) -> bytes:
    if inside(path).stat().st_size > MAX_BYTES:
        raise Error(f"{path} is over {MAX_BYTES:,} bytes, so it is no manifest. Check the folder.")
    return path.read_bytes()
