"""Fetching a data set's files from torchvision's mirrors into the user's cache."""

import os
import socket
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path

from wlra_compress.errors import Error
from wlra_compress.files import replacing

_TIMEOUT_SECONDS = 30


def cache_dir() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wlra_compress"


def download(name: str, files: Collection[str], folder: Path) -> None:
    """Fetch `files` of torchvision's data set `name`. Only whole, checked files get their name."""
    from torchvision import datasets

    source = getattr(datasets, name)
    checksums = dict(source.resources)
    for file in files:
        with replacing(folder / file) as scratch:
            failures = []
            for mirror in source.mirrors:
                try:
                    with _timeout():
                        datasets.utils.download_url(
                            mirror + file, scratch.parent, scratch.name, checksums[file]
                        )
                    break
                except (OSError, RuntimeError, HTTPException) as failure:
                    failures.append(f"{mirror}: {failure}")
            else:
                missing = [file for file in files if not (folder / file).exists()]
                raise Error(
                    f"Could not download {name} ({'; '.join(failures)}). Put {', '.join(missing)}"
                    f" in {folder}, or pass --data-dir with a folder that holds the data set."
                )


@contextmanager
def _timeout() -> Iterator[None]:
    # torchvision takes no timeout, and would wait for ever on a silent server.
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_TIMEOUT_SECONDS)
    try:
        yield
    finally:
        socket.setdefaulttimeout(previous)
