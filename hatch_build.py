"""Compiles the kernel when the package is built or installed. Without a compiler it is left out."""

import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCES = "wlra_compress/kernels/csrc"
LIBRARY = "wlra_compress/kernels/libwlra.bin"
"""Its suffix is the same on all systems, and not one that Python would try to import."""
FLAGS = ("-std=gnu11", "-O3", "-fno-fast-math", "-fvisibility=hidden", "-Wall", "-Wextra")


def find_compiler() -> list[str]:
    if named := shlex.split(os.environ.get("CC", ""), posix=os.name != "nt"):
        return named
    found = next(filter(None, map(shutil.which, ("cc", "clang", "gcc"))), None)
    if found is None:
        raise FileNotFoundError("there is no cc, clang or gcc on the PATH")
    return [found]


def compile_library(compiler: Sequence[str], sources: Path, library: Path) -> None:
    """Compile the files side by side, and link them. `library` is replaced, never written to."""
    given = shlex.split(" ".join(os.environ.get(name, "") for name in ("CFLAGS", "ARCHFLAGS")))
    command = [*compiler, *given, *FLAGS, *_system_flags(compiler)]

    def run(*arguments: str | Path) -> None:
        subprocess.run([*command, *arguments], check=True, capture_output=True, text=True)

    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        objects = {file: Path(folder, f"{file.stem}.o") for file in sorted(sources.glob("*.c"))}
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda file: run("-c", file, "-o", objects[file]), objects))
        run("-shared", *objects.values(), "-o", linked := Path(folder, library.name))
        linked.replace(library)


def _system_flags(compiler: Sequence[str]) -> list[str]:
    if os.name != "nt":
        return ["-fPIC"]
    # On Windows, GCC does not align the stack for the vectors that it puts there.
    return [] if "clang" in compiler[0] else ["-Wa,-muse-unaligned-vector-move"]


class KernelHook(BuildHookInterface):  # type: ignore[type-arg]
    """With WLRA_REQUIRE_KERNEL=1, a failure to compile is a failure to build."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root, editable = Path(self.root), version == "editable"
        self._scratch = tempfile.TemporaryDirectory()
        library = root / LIBRARY if editable else Path(self._scratch.name, Path(LIBRARY).name)
        try:
            compile_library(find_compiler(), root / SOURCES, library)
        except (OSError, subprocess.CalledProcessError) as error:
            message = f"The kernel was not compiled: {getattr(error, 'stderr', None) or error}"
            if os.environ.get("WLRA_REQUIRE_KERNEL") == "1":
                raise RuntimeError(message) from error
            self.app.display_warning(f"{message}\nQuantized layers will run in torch, slowly.")
            library.unlink(missing_ok=True)
            return
        if not editable:
            # It links to no Python, so one wheel serves every release on its platform.
            platform = self.build_config.builder.get_best_matching_tag().rpartition("-")[2]
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
            build_data["force_include"][str(library)] = LIBRARY

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
