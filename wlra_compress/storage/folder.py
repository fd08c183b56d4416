"""The files of a saved model: their names and their checksums."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from wlra_compress.errors import Error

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
