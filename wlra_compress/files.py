"""Writing a file so that it is either whole or not there."""

import errno
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from wlra_compress.errors import wrap_errors

_UNSUPPORTED = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES, errno.EPERM, errno.EBADF}


def clear_leftovers(path: Path) -> None:
    """Remove what killed writes of `path` left behind."""
    for leftover in path.parent.glob(f".wlra-partial-????????-{glob.escape(path.name)}"):
        if leftover.is_dir() and not leftover.is_symlink():
            shutil.rmtree(leftover)
        else:
            leftover.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path with `path`'s name, which replaces `path` if the block succeeds.

    It is in a folder of its own, which also catches the writer's own temporary files.
    """
    folder = path.with_name(f".wlra-partial-{secrets.token_hex(4)}-{path.name}")
    try:
        with wrap_errors(f"Could not write {path}", "Free some space, or choose another folder."):
            folder.mkdir(parents=True)
            yield (scratch := folder / path.name)
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            # safetensors makes its files private. The new folder shows what the umask allows.
            with _where_supported():
                scratch.chmod(folder.stat().st_mode & 0o666)
            move(scratch, path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def move(source: Path, target: Path) -> None:
    """Rename within a file system, and wait until the new name is on the disk."""
    source.replace(target)
    if os.name == "posix":
        with _where_supported():
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def write_text(path: Path, text: str) -> None:
    """Replace `path` by `text`, in UTF-8."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


@contextmanager
def _where_supported() -> Iterator[None]:
    """Skip a step that the file system lacks, as network and FUSE mounts may."""
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED and not isinstance(error, PermissionError):
            raise
