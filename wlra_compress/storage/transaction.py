"""Changes several files of a folder together, or not at all.

The new files are written into a scratch folder. Renaming that to `.wlra-commit` is the moment of
the change. They are then moved into place, which after a kill the next reader or writer completes.
"""

import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.files import (
    files_under,
    locked,
    move,
    scratch_folder,
    settle,
    sync_folder,
    within,
    writing_errors,
)
from wlra_compress.storage.folder import checksum

_COMMIT, _REMOVALS = ".wlra-commit", ".wlra-remove.json"
_RESULTS = "wlra-files.json"
"""The file with the checksum of each result that is no model, such as a sweep's plot."""


@contextmanager
def writing(folder: Path, outdated: Callable[[list[str]], Iterable[str]]) -> Iterator[Path]:
    """Yield an empty folder, whose files go into `folder` if the block succeeds.

    `outdated` is called under the lock, with the names of the new files. It names the files to
    remove, and may raise to change nothing.
    """
    with writing_errors(folder), scratch_folder(folder.resolve(), "files") as staged:
        yield staged
        if not (names := files_under(staged)):
            return
        for name in names:
            settle(staged / name)
            place = folder / name
            if place.is_dir() or any(up.is_file() for up in place.parents):
                raise Error(f"A file or a folder is in the way of {place}. Move it.")
            within(folder, name)
        with locked(folder):
            _complete(folder)
            removals = [name for name in outdated(names) if name not in names]
            (staged / _REMOVALS).write_text(json.dumps(removals))
            settle(staged / _REMOVALS)
            sync_folder(staged)
            move(staged, folder / _COMMIT)
            _complete(folder)


@contextmanager
def writing_results(folder: Path, alone: bool = False) -> Iterator[Path]:
    """As `writing`, for files that are no saved model. They replace only what it wrote earlier.

    If they must be `alone`, it removes its other earlier files, unless those were edited.
    """

    def outdated(names: list[str]) -> list[str]:
        _check_results(folder, names)
        return [name for name in _results_in(folder) if alone and _is_ours(folder, name)]

    with writing(folder, outdated) as staged:
        yield staged
        sums = {name: checksum(staged / name) for name in files_under(staged)}
        (staged / _RESULTS).write_text(json.dumps(_results_in(folder) | sums, indent=1) + "\n")


def check_results(folder: Path, names: Iterable[str]) -> None:
    """Refuse a `folder` in which `writing_results` would refuse to write the files `names`."""
    with reading(folder):
        _check_results(folder, names)


def _check_results(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if name != _RESULTS and (path := folder / name).exists() and not _is_ours(folder, name):
            raise Error(f"{path} is not ours to replace, or was edited. Move it, or change `out`.")


def _is_ours(folder: Path, name: str) -> bool:
    path = within(folder, name)
    return path.is_file() and checksum(path) == _results_in(folder).get(name)


def _results_in(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / _RESULTS).read_bytes()))
    return {}


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Keep writers out of `folder`, if there is one, so that its files belong together."""
    if folder.name not in ("", "..") and (folder.parent / _COMMIT / folder.name).exists():
        # The change that was cut off is one of the folder above.
        with reading(folder.parent):
            pass
    while folder.is_dir():
        with locked(folder, shared=True):
            if not (folder / _COMMIT).exists():
                yield
                return
        fix = "Copy the folder to a place that can be written to."
        cut_off = f"A save into {folder} was cut off, and cannot be completed"
        with wrap_errors(cut_off, fix), locked(folder):
            _complete(folder)
    yield


def _complete(folder: Path) -> None:
    """Put committed files in place. Any step may have been done before."""
    if not (commit := folder / _COMMIT).exists():
        return
    if commit.is_symlink():
        raise Error(f"{commit} is a link, which no save leaves. Remove it.")
    if (removals := commit / _REMOVALS).exists():
        for name in json.loads(removals.read_bytes()):
            (old := within(folder, name)).unlink(missing_ok=True)
            with suppress(OSError):
                old.parent.rmdir()
        removals.unlink()
    for name in files_under(commit):
        (place := within(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        move(commit / name, place)
    shutil.rmtree(commit)
