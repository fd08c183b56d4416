"""How much memory statistics may take."""

import os
from contextlib import suppress
from pathlib import Path

import torch

from wlra_compress.byte_sizes import parse_bytes

_SAFE_SHARE = 0.5
_ASSUMED_FREE = 8 * 2**30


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
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    # torchrun's processes on one machine all see the same free memory.
    return free // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
