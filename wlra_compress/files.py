"""Writing a file so that it is either whole or not there."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wlra_compress.errors import wrap_errors


def partial_pattern(name: str) -> str:
    """Return the glob that matches what a killed write of the file `name` leaves behind."""
    return f".wlra-partial-*-{name}"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path with `path`'s suffix, which replaces `path` if the block succeeds."""
    scratch = path.with_name(partial_pattern(path.name).replace("*", secrets.token_hex(4), 1))
    try:
        with wrap_errors(f"Could not write {path}", "Free some space, or choose another folder."):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            move(scratch, path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def move(source: Path, target: Path) -> None:
    """Rename within a folder, and wait until the new name is on the disk."""
    source.replace(target)
    if os.name == "posix":
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_text(path: Path, text: str) -> None:
    """Replace `path` by `text`, in UTF-8."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
