"""Puts a model in the place of an older one, with all of its files or none."""

import json
import re
import shutil
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.files import files_under, locked, within
from wlra_compress.storage.config import TRANSFORMERS_KEY, config_checksum, read_settings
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
)
from wlra_compress.storage.manifest import Manifest
from wlra_compress.storage.reader import FILES_KEY, listed_files, manifests_in
from wlra_compress.storage.transaction import reading, writing
from wlra_compress.tensor_files import write_tensors

_REPORTS = ("report.txt", "report.json", "accuracy.png")
_UNCHECKED = ("generation_config.json", *_REPORTS)
"""The files that get no checksum: users edit the first, and no code reads the rest."""
_SHARD = re.compile(r"-\d{5}-of-\d{5}|\.index|\.json|\.safetensors|\.bin")


def write_model(
    folder: Path,
    write_weights: Callable[[Path, Checksums], Checksums],
    config: dict[str, Any] | None,
    add: Callable[[Path], None] | None,
    kept: Collection[str] = (),
) -> None:
    """Replace the model in `folder`, and remove the files that were saved with it, unless `kept`.

    The callbacks write into a folder that they are given. `add` writes the files that go beside the
    model. `write_weights` also gets their checksums, and returns those of the weights files.
    `config` is what goes into config.json, with our settings.
    """

    def outdated(names: Collection[str]) -> set[str]:
        _check_ours(folder, names)
        return own_files(folder) - set(kept)

    check_ours(folder)
    with writing(folder, outdated) as staged:
        if add is not None:
            add(staged)
        # A model in a subfolder, such as a recipe's dense one, has a list of its own.
        nested = tuple(f"{path.parent.name}/" for path in staged.glob(f"*/{MANIFEST}"))
        added = (name for name in files_under(staged) if not name.startswith(nested))
        companions: Checksums = dict.fromkeys(kept)
        companions |= {n: None if n in _UNCHECKED else checksum(staged / n) for n in added}
        weights = write_weights(
            staged, companions if config is None else companions | {CONFIG: None}
        )
        if config is not None:
            _write_config(staged, config, TRANSFORMERS_KEY, weights, companions)
    _remove_abandoned_job(folder)


def write_pretrained(
    folder: Path, write: Callable[[Path], None], key: str, settings: dict[str, Any]
) -> bool:
    """Replace the files in `folder` that a library's `write` makes in the folder that it is given.

    Its config.json gets `settings` under `key`. As in that library, all other files stay. Return
    False in a process that writes nothing, since it is not the main one.
    """

    def outdated(names: list[str]) -> list[str]:
        """Name the weights that the new ones replace, in however many shards."""
        stems = {_SHARD.sub("", name) for name in names if _is_weights(name)}
        old = [name for name in _weights_in(folder) if _SHARD.sub("", name) in stems]
        return old + manifests_in(folder) if WEIGHTS in old else old

    with writing(folder, outdated) as staged:
        write(staged)
        if CONFIG not in (names := files_under(staged)):
            return False
        # Another variant of the weights shares the configuration.
        earlier = read_settings(folder, key).get("sha256", {})
        sums = {name: earlier.get(name) for name in _weights_in(folder) - set(outdated(names))}
        sums |= {name: checksum(staged / name) for name in names if _is_weights(name)}
        others = (name for name in names if name not in sums and name != CONFIG)
        config = json.loads((staged / CONFIG).read_bytes()) | {key: settings}
        _write_config(staged, config, key, sums, dict.fromkeys([*listed_files(folder), *others]))
    _remove_abandoned_job(folder)
    return True


def write_whole(
    tensors: dict[str, Tensor], manifest: Manifest, staged: Path, listed: Checksums
) -> Checksums:
    """Write `tensors` as one file and `manifest` into `staged`, and cover the `listed` files."""
    fields = json.loads(manifest.model_dump_json(exclude_defaults=True))
    listing = json.dumps(listed | {MANIFEST: fields_checksum(fields)}, sort_keys=True)
    write_tensors(staged / WEIGHTS, tensors, **{FILES_KEY: listing})
    fields["sha256"] = checksum(staged / WEIGHTS)
    (staged / MANIFEST).write_text(json.dumps(fields, indent=1) + "\n")
    return {WEIGHTS: fields["sha256"]}


def own_files(folder: Path) -> set[str]:
    """Name the files in `folder` that we wrote for its model."""
    names = set(listed := listed_files(folder))
    if manifests := manifests_in(folder):
        names |= {*manifests, WEIGHTS}
    if settings := read_settings(folder):
        found = [WEIGHTS, INDEX, *(p.name for p in folder.glob("model-?????-of-?????.safetensors"))]
        # A file that is named without a checksum is that of a dense variant.
        sums = settings.get("sha256") or dict.fromkeys(found, True)
        names |= {CONFIG, *(name for name in sums if name.startswith("model") and sums[name])}
    if names and not listed and (folder / "report.json").exists():
        # A command wrote the folder, and its list is damaged or was never written.
        names |= {*_REPORTS, "preprocessing.json"}
    return {name for name in names if within(folder, name).is_file()}


def check_ours(folder: Path, names: Collection[str] = ()) -> None:
    """Refuse to save a model with the further files `names` over what others put into `folder`."""
    with reading(folder):
        _check_ours(folder, names)


def _check_ours(folder: Path, names: Collection[str]) -> None:
    ours = own_files(folder)
    for manifest in folder.glob(f"*/{MANIFEST}"):
        if f"{manifest.parent.name}/{MANIFEST}" in names:
            ours |= {f"{manifest.parent.name}/{name}" for name in own_files(manifest.parent)}
    # Whether or not they are replaced, a loader would take the first four for the model.
    for name in (MANIFEST, PENDING, WEIGHTS, INDEX, *names):
        if (folder / name).exists() and name not in ours:
            raise Error(
                f"{folder / name} is not ours to replace. Save to another folder, or move it."
            )


def _write_config(
    folder: Path, config: Mapping[str, Any], key: str, weights: Checksums, companions: Checksums
) -> None:
    """Write `config`, and put the checksums of all files and of itself among our settings."""
    settings = config[key] | ({"files": companions} if companions else {})
    config = {**config, key: settings}
    settings["sha256"] = weights | {CONFIG: config_checksum(config, key)}
    (folder / CONFIG).write_text(json.dumps(config, indent=2, sort_keys=True) + "\n")


def _remove_abandoned_job(folder: Path) -> None:
    """A streamed job's files hold activations of the user's data. A live job has them locked."""
    if (unfinished := folder / UNFINISHED).is_dir():
        with suppress(OSError), locked(unfinished, wait=False):
            shutil.rmtree(unfinished)


def _is_weights(name: str) -> bool:
    return name.endswith((".safetensors", ".bin")) or ".index." in name


def _weights_in(folder: Path) -> set[str]:
    return {path.name for path in folder.iterdir() if _is_weights(path.name)}
