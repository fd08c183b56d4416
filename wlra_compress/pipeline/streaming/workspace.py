"""The hidden folder of a streamed job: what it was given, its finished steps, and their tensors.

A step counts once its record is written, which is after all of its files are on the disk. So a job
that is cut off anywhere repeats at most one step.

Every record holds a checksum, and every file of tensors has one beside it. A checksum also covers
the file's name and the job's settings, so a file from another step or job fails as a damaged one
does. A job that goes on checks each file when it first needs it.
"""

import json
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from wlra_compress.distributed import Communicator, Tensors
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.files import locked, move, settle
from wlra_compress.storage.folder import checksum, fields_checksum
from wlra_compress.tensor_files import TensorFile, write_tensors

_GIVEN, _SEAL = "given.json", ".sha256"


class Workspace:
    """The work `folder` of a job, which all processes of `comm` must see."""

    def __init__(self, folder: Path, comm: Communicator) -> None:
        self.folder, self._comm = folder, comm
        self.is_first = not comm.rank
        self._job = ""
        """The checksum of what the job was given."""
        self._trusted: set[Path] = set()
        """The files that this process has written or checked."""

    @contextmanager
    def claimed(self, given: Mapping[str, Any]) -> Iterator[None]:
        """Start a job for what is `given`, or go on with one. Its success removes the folder."""
        with ExitStack() as stack:
            if self.is_first:
                with self._writing():
                    self.folder.mkdir(parents=True, exist_ok=True)
                with wrap_errors(f"Another job is using {self.folder}", "Wait for it to end."):
                    stack.enter_context(locked(self.folder, wait=False))
                self._check_given(json.loads(json.dumps(given)))
            self._job = self._comm.gather(fields_checksum(given))[0]
            if not (self.folder / _GIVEN).exists():
                raise Error(f"Process 0's {self.folder} is not here. Pass a folder that all share.")
            yield
            self._wait()
            if self.is_first:
                (self.folder / _GIVEN).unlink()
                shutil.rmtree(self.folder)

    def _check_given(self, given: dict[str, Any]) -> None:
        if not ((self.folder / _GIVEN).exists() and any(self.folder.glob("*.done"))):
            for old in self.folder.iterdir():
                shutil.rmtree(old) if old.is_dir() else old.unlink()
            self._write_json(self.folder / _GIVEN, given)
        earlier = self._read_json(self.folder / _GIVEN)
        if changed := [key for key in given if earlier.get(key) != given[key]]:
            shown = [
                k if len(f"{earlier.get(k)}") > 40 else f"{k} {earlier.get(k)}" for k in changed
            ]
            raise Error(
                f"{self.folder.parent} holds an unfinished job with other {', '.join(shown)}. Run "
                f"that one again to finish it, choose another folder, or delete {self.folder}."
            )

    def is_done(self, name: str) -> bool:
        """Tell whether all processes see a record of the step `name`."""
        return all(self._comm.gather((self.folder / f"{name}.done").exists()))

    def step(self, name: str, work: Callable[[], Any]) -> Any:
        """Do `work` unless the step `name` is done. Return its result, which goes through JSON."""
        record = self.folder / f"{name}.done"
        if not self.is_done(name):
            result = work()
            self._wait()
            if self.is_first:
                result = json.loads(json.dumps(result))
                self._write_json(record, {"result": result, "sha256": self._seal(record, result)})
            self._wait()
        fields = self._read_json(record)
        if "result" not in fields or fields.get("sha256") != self._seal(record, fields["result"]):
            raise self._damaged(record)
        return fields["result"]

    def path(self, name: str, batch: int | None = None) -> Path:
        """Return the file that was written under `name`, after checking it.

        Each process has a file for each `batch`. With None, the file is one that all share.
        """
        path = self._locate(name, batch)
        if path not in self._trusted:
            with self._reading(path):
                if path.with_suffix(_SEAL).read_text() != self._seal(path, checksum(path)):
                    raise self._damaged(path)
            self._trusted.add(path)
        return path

    def write(self, name: str, batch: int | None, tensors: Mapping[str, Tensor]) -> None:
        """Store `tensors` under `name`, for one `batch` as in `path`."""
        self.write_with(name, batch, lambda path: write_tensors(path, tensors))

    def write_with(self, name: str, batch: int | None, save: Callable[[Path], None]) -> None:
        """Have `save` write the file for `name` and `batch`. Process 0 writes shared ones."""
        if batch is None and not self.is_first:
            return
        with self._writing():
            (path := self._locate(name, batch)).parent.mkdir(exist_ok=True)
            save(path)
            settle(path)
            (seal := path.with_suffix(_SEAL)).write_text(self._seal(path, checksum(path)))
            settle(seal)
        self._trusted.add(path)

    def read(
        self,
        name: str,
        batch: int | None,
        device: torch.device | str = "cpu",
        keys: Collection[str] | None = None,
    ) -> Tensors:
        """Return the tensors of `name` and `batch` on `device`: all, or those among `keys`."""
        path = self.path(name, batch)
        with self._reading(path), torch._C.DisableTorchFunction():
            file = TensorFile(path)
            wanted = (key for key in file.meta if keys is None or key in keys)
            return {key: file.read(key).to(device) for key in wanted}

    def discard(self, pattern: str) -> None:
        """Delete the tensors whose names match the glob `pattern`, and such steps' records."""
        if not self.is_first:
            return
        for record in self.folder.glob(f"{pattern}.done"):
            record.unlink()
        for folder in self.folder.glob(pattern):
            shutil.rmtree(folder, ignore_errors=True)

    def _writing(self) -> AbstractContextManager[None]:
        fix = "Free some space, and run the same again: it goes on from its last finished block."
        return wrap_errors(f"Could not write to {self.folder}", fix)

    def _locate(self, name: str, batch: int | None) -> Path:
        owner = "shared" if batch is None else f"{self._comm.rank}-{batch}"
        return self.folder / name / f"{owner}.safetensors"

    def _seal(self, path: Path, content: Any) -> str:
        """Return the checksum of `content` as that of the file at `path` in this job."""
        name = path.relative_to(self.folder).as_posix()
        return fields_checksum({"job": self._job, "name": name, "content": json.dumps(content)})

    def _damaged(self, path: Path) -> Error:
        return Error(f"{path} is damaged: it is not what this job wrote. {self._start_again}")

    def _reading(self, path: Path) -> AbstractContextManager[None]:
        return wrap_errors(f"{path} is damaged or missing", self._start_again)

    @property
    def _start_again(self) -> str:
        return f"Delete {self.folder} to start again."

    def _read_json(self, path: Path) -> dict[str, Any]:
        with self._reading(path):
            fields = json.loads(path.read_bytes())
        if not isinstance(fields, dict):
            raise self._damaged(path)
        return fields

    def _write_json(self, path: Path, value: Any) -> None:
        with self._writing():
            (scratch := path.with_suffix(".partial")).write_text(json.dumps(value))
            settle(scratch)
            move(scratch, path)

    def _wait(self) -> None:
        self._comm.gather(None)
