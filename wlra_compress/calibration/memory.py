"""How much memory statistics may take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

from wlra_compress.byte_sizes import parse_bytes

_SAFE_SHARE = 0.5
_ASSUMED_FREE = 8 * 2**30
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""For cgroup v2 and v1, by controller: the limit, the usage, and the prefix in memory.stat."""


def memory_limit(max_memory: int | str | None, device: torch.device) -> int:
    """Read `max_memory` as bytes. The default is half of what is free on `device`."""
    if max_memory is None:
        return int(_SAFE_SHARE * _free_bytes(device))
    return parse_bytes("max_memory", max_memory)


def _free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = _ASSUMED_FREE
    with suppress(AttributeError, OSError, ValueError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    with suppress(OSError, IndexError):
        free = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    # A container sees the host's memory, but may use only its own share.
    free = min([free, *cgroup_headrooms(Path("/"))])
    # torchrun's processes on one machine all see the same free memory.
    return free // int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def cgroup_headrooms(root: Path) -> Iterator[int]:
    """Yield what this process's control group may still use, and each group above it."""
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
