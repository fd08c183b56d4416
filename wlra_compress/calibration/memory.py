"""The memory that a compression needs, and the memory that is free."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from wlra_compress.calibration.scope import Scope
from wlra_compress.calibration.statistics import NEEDS
from wlra_compress.text import parse_bytes

_SAFE_SHARE = 0.5
_NEW_LAYER_BYTES, _DISTILLING_BYTES = 2, 8
"""What each weight takes beside its own bytes: for the new layers, and for distilling them."""
_ACTIVATION_BYTES = 12
"""What a pass takes for each input and output of a layer: three copies in float32."""
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""For cgroup v2 and v1, by controller: the limit, the usage, and the prefix in memory.stat."""


def memory_needed(
    weights: int,
    dtype: torch.dtype,
    distils: bool = False,
    scope: Scope | None = None,
    rows: int = 0,
    limit: int = 0,
) -> int:
    """Estimate the peak bytes of compressing a model, or one part of it, by the default method.

    Args:
        weights: How many are in memory together.
        dtype: What they work in.
        distils: Whether the new layers are distilled.
        scope: The layers among them. Before those are known, the result is a lower bound.
        rows: The tokens, patches or examples in the largest batch.
        limit: The most bytes that statistics may take.
    """
    held = weights * (dtype.itemsize + _NEW_LAYER_BYTES + distils * _DISTILLING_BYTES)
    if scope is None:
        return held
    features = sum(sum(layer.shape) for layer in scope.layers.values())
    features += max((table.shape[0] for table in scope.tables.values()), default=0)
    # The passes and the solves take turns.
    working = max(_ACTIVATION_BYTES * rows * features, scope.scratch(NEEDS["auto"]))
    return held + min(scope.nbytes(NEEDS["auto"]), limit) + working


def memory_limit(max_memory: int | str | None, device: torch.device) -> int:
    """Read `max_memory` as bytes. The default is half of what is free on `device`."""
    if max_memory is None:
        return int(_SAFE_SHARE * free_bytes(device))
    return parse_bytes("max_memory", max_memory)


def free_bytes(device: torch.device) -> int:
    """Return the memory that this process can still take on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    # A container sees the host's memory, but may use only its own share.
    free = min([psutil.virtual_memory().available, *cgroup_headrooms(Path("/"))])
    # torchrun's processes on one machine all see the same free memory.
    return free // int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def return_freed_memory() -> None:
    """Make glibc give back freed memory, which it would keep in the gaps between weights."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def cgroup_headrooms(root: Path) -> Iterator[int]:
    """Yield what this process's control group may still use, and each group above it.

    `root` is that of the file system.
    """
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        for controller in _CGROUP_FILES.keys() & controllers.split(","):
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):
                    folder = root / "sys/fs/cgroup" / controller / level
                    yield _headroom(folder, *_CGROUP_FILES[controller])


def _headroom(folder: Path, limit: str, usage: str, prefix: str) -> int:
    allowed, used = int((folder / limit).read_text()), 0
    with suppress(OSError):
        used = int((folder / usage).read_text())
        counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        # Cached files count as used, but the kernel gives them up.
        used -= sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return max(0, allowed - used)
