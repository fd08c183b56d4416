"""Loads the compiled functions, from a cache on disk or from the compiler, for this processor."""

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs
import torch

from wlra_compress.errors import Error, check_choice
from wlra_compress.files import replacing
from wlra_compress.kernels.targets import TARGETS

SETTING = "WLRA_KERNEL"
TORCH = "torch"
"""The path on which layers use no compiled code."""

_DIGEST = hashlib.sha256().digest_size


@cache
def paths() -> tuple[str, ...]:
    """List the instruction sets that can run here, fastest first, and last of all "torch"."""
    has = llvm.get_host_cpu_features()
    return *(name for name, t in TARGETS.items() if all(map(has.get, t.features))), TORCH


class Functions(dict[str, Callable[[bytes], int]]):
    """The functions of `source/` for one instruction set, by `module.function`.

    Each takes a packed record of `jobs.py`, and returns a status.
    """

    def __init__(self, path: str) -> None:
        self._path, self._engines = path, list[Any]()

    def __missing__(self, name: str) -> Callable[[bytes], int]:
        with state.compiling:
            if name not in self:
                engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine(self._path))
                engine.add_object_file(llvm.ObjectFileRef.from_data(self._object_code(name)))
                engine.finalize_object()
                self._engines.append(engine)
                kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
                self[name] = kind(engine.get_function_address(name))
        return self[name]

    def _object_code(self, name: str) -> bytes:
        file = _cache_folder() / f"{name}-{self._path}.o"
        with suppress(OSError):
            stored = file.read_bytes()
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                return stored[_DIGEST:]
        print(
            f"wlra_compress: compiling {name} for {self._path}, once, into {file.parent}",
            file=sys.stderr,
        )
        compiler = import_module("wlra_compress.kernels.compiler")
        processor = machine(self._path)
        code = processor.emit_object(compiler.optimized(name, TARGETS[self._path], processor))
        with suppress(Error), replacing(file) as scratch:
            scratch.write_bytes(hashlib.sha256(code).digest() + code)
        return code


def machine(path: str, triple: str | None = None) -> llvm.TargetMachine:
    """Describe to LLVM a processor with the features of `path` and no more."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ",".join(f"+{feature}" for feature in TARGETS[path].features)
    target = llvm.Target.from_triple(triple or llvm.get_process_triple())
    return target.create_target_machine(features=features, opt=3, jit=True)


@cache
def _cache_folder() -> Path:
    """Name a folder by all that the compiled code depends on."""
    here = Path(__file__).parent
    sources = [
        *sorted(here.glob("source/*.py")),
        *(here / f"{n}.py" for n in ("compiler", "jobs", "targets")),
    ]
    digest = hashlib.sha256(f"{llvm.get_process_triple()} {llvmlite.__version__}".encode())
    for source in sources:
        digest.update(source.read_bytes())
    return platformdirs.user_cache_path("wlra_compress") / digest.hexdigest()[:16]


@cache
def _functions(path: str) -> Functions:
    return Functions(path)


@dataclass
class State:
    path: str = ""
    functions: Functions = field(init=False)
    """The functions for `path`. The entropy coder needs them, so "torch" gets the fastest."""
    is_on: bool = False
    """Whether layers compute with them."""
    parallel: int = 0
    """The address of the function that runs work on torch's threads, or 0."""
    compiling: threading.Lock = field(default_factory=threading.Lock)

    def choose(self, path: str) -> None:
        self.path, self.is_on = path, path in paths()[:-1]
        self.functions = _functions(path if self.is_on else paths()[0])


def current_path() -> str:
    """Name the one of `paths` that quantized layers use on the CPU."""
    check_choice(SETTING, state.path, paths())
    return state.path


@contextmanager
def using(path: str) -> Iterator[None]:
    """Force one of `paths` in all threads, as the environment variable WLRA_KERNEL does."""
    check_choice("path", path, paths())
    before = state.path
    state.choose(path)
    try:
        yield
    finally:
        state.choose(before)


def is_on() -> bool:
    """Tell whether layers use the compiled functions, and refuse a setting that is unknown."""
    return state.is_on or (state.path != TORCH and current_path() != TORCH)


def team() -> tuple[int, int]:
    """Return the last two fields of a job that is shared among threads."""
    return state.parallel, torch.get_num_threads() if state.parallel else 1


def _torchs_threads() -> int:
    """Find the entry to the OpenMP runtime that torch has loaded, among torch's own dependencies.

    A second runtime can crash the process, and threads of our own would compete with torch's,
    which spin after each operator. GNU's, LLVM's and Intel's runtimes all have this function.
    """
    entry = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    return (entry and ctypes.cast(entry, ctypes.c_void_p).value) or 0


def _after_fork() -> None:
    """OpenMP's threads do not survive a fork, and a child that waited for them would hang."""
    state.parallel, state.compiling = 0, threading.Lock()


state = State(parallel=_torchs_threads())
state.choose(os.environ.get(SETTING, "").strip().lower() or paths()[0])
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
