"""Opens the compiled library, and picks its instruction set and its threads."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import torch

from wlra_compress.errors import SlowKernelWarning, check_choice, warn

SETTING = "WLRA_KERNEL"
TORCH = "torch"
"""The path that uses no compiled code."""

_INTERFACE = 3
_FILE = Path(__file__).with_name("libwlra.bin")
_FIX = (
    "Install a C compiler (gcc or clang: `apt install build-essential`, `xcode-select --install`), "
    "and repeat this package's `pip install` with `--force-reinstall --no-deps --no-cache-dir`."
)


@dataclass
class Library:
    functions: Any = None
    problem: str = ""
    """Why there are no `functions`."""
    paths: tuple[str, ...] = (TORCH,)
    path: str = TORCH
    index: int = -1
    """The number of `path` in the library, or -1 if torch computes."""
    parallel: int = 0
    """The address of the function that runs work on torch's threads, or 0."""
    settled: bool = False
    """Whether the user has heard of any `problem`, and of a setting that is unknown."""

    def choose(self, path: str) -> None:
        self.path = path
        self.index = self.paths.index(path) if path in self.paths[:-1] else -1

    def settle(self) -> None:
        """Refuse an unknown setting, and say once why products are slow."""
        check_choice(SETTING, self.path, self.paths)
        self.settled = True
        if self.problem and not os.environ.get(SETTING):
            warn(
                f"Quantized layers run many times slower than they could, since {self.problem}. "
                f"{_FIX} To go on without it and without this warning, set {SETTING}={TORCH}.",
                SlowKernelWarning,
            )


def paths() -> tuple[str, ...]:
    """List the instruction sets that can run here, fastest first, and last of all "torch"."""
    return state.paths


def current_path() -> str:
    """Name the one of `paths` that quantized layers use on the CPU."""
    check_choice(SETTING, state.path, state.paths)
    return state.path


@contextmanager
def using(path: str) -> Iterator[None]:
    """Force one of `paths` in all threads, as the environment variable WLRA_KERNEL does."""
    check_choice("path", path, state.paths)
    before = state.path
    state.choose(path)
    try:
        yield
    finally:
        state.choose(before)


def is_on() -> bool:
    """Tell whether the library computes. If it should but cannot, warn the first time."""
    if state.index < 0 and not state.settled and not torch.compiler.is_compiling():
        state.settle()
    return state.index >= 0


def open_library(file: Path = _FILE) -> Library:
    found = Library()
    try:
        functions = ctypes.CDLL(str(file))
        if functions.wlra_interface() != _INTERFACE:
            raise OSError("it was built from other sources")
    except (OSError, AttributeError) as error:
        cause = f"cannot be loaded ({error})" if file.exists() else "was not built"
        found.problem = f"the compiled kernel {cause}"
    else:
        functions.wlra_path.argtypes = [ctypes.c_int64]
        functions.wlra_path.restype = ctypes.c_char_p
        names = takewhile(bool, map(functions.wlra_path, count()))
        found = Library(
            functions, "", (*map(bytes.decode, names), TORCH), parallel=_torchs_threads()
        )
    found.choose(os.environ.get(SETTING, "").strip().lower() or found.paths[0])
    return found


def _torchs_threads() -> int:
    """Find the entry to the OpenMP runtime that torch has loaded, among torch's own dependencies.

    A second runtime can crash the process, and threads of our own would compete with torch's,
    which spin after each operator. GNU's, LLVM's and Intel's runtimes all have this function.
    """
    entry = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    return (entry and ctypes.cast(entry, ctypes.c_void_p).value) or 0


state = open_library()

if hasattr(os, "register_at_fork"):
    # OpenMP's threads do not survive a fork, and a child that waited for them would hang.
    os.register_at_fork(after_in_child=lambda: setattr(state, "parallel", 0))
