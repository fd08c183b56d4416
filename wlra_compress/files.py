"""Writes a file so that it is whole or not there, keeps it off the inputs, and locks folders."""

import errno
import hashlib
import os
import platform
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from wlra_compress.errors import Error, wrap_errors

_UNSUPPORTED = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES, errno.EPERM, errno.EBADF}
_UNSUPPORTED |= {errno.ENOLCK}
_SCRATCH = ".wlra-partial-"
_EXPORTS = (".gguf", ".onnx")
"""The suffixes of files that no job reads from an input folder, so that they may be replaced."""
_RESULTS = (".csv", ".tsv", ".parquet", ".html", ".png")
"""The suffixes of files that a folder of data may need, and a model's folder does not."""
_MACHINE = hashlib.sha256(platform.node().encode()).hexdigest()[:4]


@contextmanager
def locked(folder: Path, shared: bool = False, wait: bool = True) -> Iterator[None]:
    """Hold `folder` against other threads and processes, or beside other `shared` holders.

    The lock ends with its process. Without `wait`, one that is taken raises an `OSError`.
    """
    with ExitStack() as stack:
        if not _flock(folder, shared, wait, stack):
            # Windows and some mounts cannot lock a folder, so a temporary file stands for it.
            key = hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:32]
            lock = FileLock(Path(tempfile.gettempdir(), f"wlra-{key}.lock"), is_singleton=True)
            if lock.is_locked and not wait:
                raise BlockingIOError(f"{folder} is locked")
            stack.enter_context(lock.acquire(timeout=-1 if wait else 0))
        yield


def _flock(folder: Path, shared: bool, wait: bool, stack: ExitStack) -> bool:
    with suppress(ImportError), _where_supported():
        import fcntl

        stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
        mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        fcntl.flock(descriptor, mode if wait else mode | fcntl.LOCK_NB)
        # Closing is not enough, since a forked child may have the descriptor too.
        stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
        return True
    return False


@contextmanager
def scratch_folder(parent: Path, name: str) -> Iterator[Path]:
    """Yield a new hidden folder in `parent`, and remove those that killed writers left there."""
    parent.mkdir(parents=True, exist_ok=True)
    for old in parent.glob(f"{_SCRATCH}????????-*"):
        # A lock does not show whether a writer on another machine is alive.
        if old.name.startswith(_SCRATCH + _MACHINE) or old.name.endswith(f"-{name}"):
            with suppress(OSError), locked(old, wait=False):
                shutil.rmtree(old) if old.is_dir() and not old.is_symlink() else old.unlink()
    while True:
        folder = parent / f"{_SCRATCH}{_MACHINE}{secrets.token_hex(2)}-{name}"
        with ExitStack() as stack, suppress(FileExistsError):
            folder.mkdir()
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            # Until it is locked, another writer may take it for a leftover.
            with suppress(FileNotFoundError):
                stack.enter_context(locked(folder))
            if folder.exists():
                kept = stack.pop_all()
                break
    with kept:
        yield folder


def writing_errors(path: Path) -> AbstractContextManager[None]:
    """Turn a failure to write `path` into an `Error`."""
    return wrap_errors(f"Could not write {path}", "Free some space, or choose another folder.")


def check_not_input(out: Path, *inputs: str | os.PathLike[str] | None) -> None:
    """Refuse an output `out` that is one of the `inputs`, or a file of an input folder.

    Links are followed. An input that is not on the disk, such as a name on the Hub, is skipped.
    """
    if not out.exists():
        return
    for given in filter(None, inputs):
        path = Path(given).expanduser()
        if path.exists() and (out.samefile(path) or _is_read_from(path, out)):
            raise Error(
                f"Writing {out} would replace the input {given}, or a file of it. "
                "Pass another `out`."
            )


def _is_read_from(folder: Path, file: Path) -> bool:
    is_model = any((folder / name).exists() for name in ("config.json", "manifest.json"))
    unread = _EXPORTS + _RESULTS if is_model else _EXPORTS
    if not (folder.is_dir() and file.is_file()) or file.resolve().suffix in unread:
        return False
    if any(place.resolve().is_relative_to(folder.resolve()) for place in (file, file.parent)):
        return True
    return any(path.exists() and file.samefile(path) for path in folder.iterdir())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path with `path`'s name, which replaces `path` if the block succeeds.

    It is in a folder of its own, which also catches the writer's own temporary files. If `path` is
    a link, the file that it leads to is replaced.
    """
    with writing_errors(path):
        if (target := path.resolve()).exists() and not target.is_file():
            raise Error(f"{path} is no regular file, so it cannot be replaced. Pass another name.")
        with scratch_folder(target.parent, target.name) as folder:
            yield (scratch := folder / path.name)
            settle(scratch)
            move(scratch, target)


def settle(file: Path) -> None:
    """Wait until a `file` in a new folder is on the disk, and give it the usual permissions."""
    with file.open("rb+") as opened:
        os.fsync(opened.fileno())
    # safetensors makes its files private. The new folder shows what the umask allows.
    with _where_supported():
        file.chmod(file.parent.stat().st_mode & 0o666)


def move(source: Path, target: Path) -> None:
    """Rename `source` to `target`, and wait until the new name is on the disk.

    A file takes the permissions of the one that it replaces.
    """
    if target.is_file():
        with _where_supported():
            shutil.copymode(target, source)
    source.replace(target)
    sync_folder(target.parent)


def sync_folder(folder: Path) -> None:
    """Wait until the names in `folder` are on the disk."""
    if os.name == "posix":
        with _where_supported():
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def files_under(folder: Path) -> list[str]:
    """Name the files in `folder` and below, as paths from it."""
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def within(folder: Path, name: str) -> Path:
    """Join a `name` that a file gave to `folder`, and refuse one that leads out of it."""
    path = folder / name
    if path.name == ".." or not path.parent.resolve().is_relative_to(folder.resolve()):
        raise Error(f"{folder} names {name!r}, which is outside of it. Save the model again.")
    return path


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
