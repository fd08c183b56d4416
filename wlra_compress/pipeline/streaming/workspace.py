"""The hidden folder of a streamed job: what it was given, its finished steps, and their tensors.

A step counts once its record is written, which is after all of its files are on the disk. So a job
that is cut off anywhere repeats at most one step.
"""

import json
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor

from wlra_compress.distributed import Communicator, Tensors
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.files import locked, move, settle
from wlra_compress.storage.folder import TensorFile, apart

_GIVEN = "given.json"


class Workspace:
    """A `folder` that all processes must see."""

    def __init__(self, folder: Path, comm: Communicator) -> None:
        self.folder, self._comm = folder, comm
        self.is_first = not comm.rank

    @contextmanager
    def claimed(self, given: Mapping[str, Any]) -> Iterator[None]:
        """Start a job for what is `given`, or go on with one. Its success removes the folder."""
        with ExitStack() as stack:
            if self.is_first:
                with self.writing():
                    self.folder.mkdir(parents=True, exist_ok=True)
                with wrap_errors(f"Another job is using {self.folder}", "Wait for it to end."):
                    stack.enter_context(locked(self.folder, wait=False))
                self._check(json.loads(json.dumps(given)))
            self._wait()
            if not (self.folder / _GIVEN).exists():
                raise Error(f"Process 0's {self.folder} is not here. Pass a folder that all share.")
            yield
            self._wait()
            if self.is_first:
                (self.folder / _GIVEN).unlink()
                shutil.rmtree(self.folder)

    def _check(self, given: dict[str, Any]) -> None:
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
        return all(self._comm.gather((self.folder / f"{name}.done").exists()))

    def step(self, name: str, work: Callable[[], Any]) -> Any:
        """Do `work` unless it is done, and return its result, which goes through JSON."""
        record = self.folder / f"{name}.done"
        if not self.is_done(name):
            result = work()
            self._wait()
            if self.is_first:
                self._write_json(record, result)
            self._wait()
        return self._read_json(record)

    def path(self, name: str, batch: int | None = None) -> Path:
        """Locate the tensors that all processes share, or those of one of this one's batches."""
        owner = "shared" if batch is None else f"{self._comm.rank}-{batch}"
        return self.folder / name / f"{owner}.safetensors"

    def write(self, name: str, batch: int | None, tensors: Mapping[str, Tensor]) -> None:
        if batch is None and not self.is_first:
            return
        plain = apart({key: tensor.detach().cpu() for key, tensor in tensors.items()})
        with self.writing():
            (path := self.path(name, batch)).parent.mkdir(exist_ok=True)
            save_file(plain, path, {"format": "pt"})
            settle(path)

    def read(
        self,
        name: str,
        batch: int | None,
        device: torch.device | str = "cpu",
        keys: Collection[str] | None = None,
    ) -> Tensors:
        """Return the tensors, or those among `keys`."""
        with self._reading(), torch._C.DisableTorchFunction():
            file = TensorFile(self.path(name, batch))
            wanted = (key for key in file.hollow if keys is None or key in keys)
            return {key: file.read(key).to(device) for key in wanted}

    def discard(self, pattern: str) -> None:
        """Free the disk of tensors that only finished steps have needed, and forget such steps."""
        for record in self.folder.glob(f"{pattern}.done") if self.is_first else ():
            record.unlink()
        for folder in self.folder.glob(pattern) if self.is_first else ():
            shutil.rmtree(folder, ignore_errors=True)

    def writing(self) -> AbstractContextManager[None]:
        fix = "Free some space, and run the same again: it goes on from its last finished block."
        return wrap_errors(f"Could not write to {self.folder}", fix)

    def _reading(self) -> AbstractContextManager[None]:
        return wrap_errors(f"{self.folder} is damaged", "Delete it to start again.")

    def _read_json(self, path: Path) -> Any:
        with self._reading():
            return json.loads(path.read_bytes())

    def _write_json(self, path: Path, value: Any) -> None:
        with self.writing():
            (scratch := path.with_suffix(".partial")).write_text(json.dumps(value))
            settle(scratch)
            move(scratch, path)

    def _wait(self) -> None:
        self._comm.gather(None)
