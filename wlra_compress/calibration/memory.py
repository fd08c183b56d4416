"""How much memory statistics take, and how to split the layers so that they fit."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import torch

from wlra_compress.calibration.options import GatherOptions, Needs
from wlra_compress.calibration.trace import Trace
from wlra_compress.errors import Error, check_number
from wlra_compress.layers import Inventory, Site

_UNITS = {"B": 1} | {
    f"{prefix}{suffix}": base ** (power + 1)
    for power, prefix in enumerate("KMGT")
    for suffix, base in (("B", 1000), ("IB", 1024))
}
_SAFE_SHARE = 0.5
_ASSUMED_FREE = 8 * 2**30


def memory_limit(max_memory: int | str | None, device: torch.device) -> int:
    """Read `max_memory` as bytes. The default is half of what is free on `device`."""
    if max_memory is None:
        return int(_SAFE_SHARE * _free_bytes(device))
    if not isinstance(max_memory, str):
        return int(check_number("max_memory", max_memory))
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([A-Z]*)\s*", max_memory.upper())
    if not found or (found[2] or "B") not in _UNITS:
        raise Error(f"max_memory={max_memory!r} is no size. Pass bytes, or text such as '2GB'.")
    return int(float(found[1]) * _UNITS[found[2] or "B"])


def statistics_bytes(group: list[str], layers: Mapping[str, Site], needs: Needs) -> int:
    """Size the statistics of layers that share an input."""
    inputs = layers[group[0]].shape[1]
    numbers = needs.inputs * inputs * (inputs + 1)
    for name in group:
        outputs = layers[name].shape[0]
        numbers += needs.fisher * outputs * inputs + needs.gradients * outputs * outputs
    return numbers * layers[group[0]].dtype.itemsize


def split_to_fit(
    groups: list[list[str]], layers: Mapping[str, Site], needs: Needs, limit: int
) -> list[list[str]]:
    """Pack `groups`, in order, into the fewest parts whose statistics each fit in `limit`."""
    sizes = [statistics_bytes(group, layers, needs) for group in groups]
    if max(sizes) > limit:
        names = ", ".join(map(repr, groups[sizes.index(max(sizes))]))
        raise Error(
            f"The statistics of {names} take {describe_bytes(max(sizes))}, and the limit is "
            f"{describe_bytes(limit)}. Pass max_memory={max(sizes)} or more, leave that out with "
            "ignore=, or use method='svd_w', whose statistics are the size of the weights."
        )
    parts: list[list[str]] = []
    capacity = -1
    for group, size in zip(groups, sizes, strict=True):
        if size > capacity:
            parts.append([])
            capacity = limit
        parts[-1] += group
        capacity -= size
    return parts


def select_at_once(
    inventory: Inventory, options: GatherOptions, trace: Trace, needs: Needs, limit: int
) -> dict[str, Site]:
    """Select the layers for statistics that are all held at once, and refuse too many."""
    # An output layer's Fisher is no larger than its weight, but its gradient covariance is as
    # wide as the vocabulary.
    outputs = () if needs.fisher else trace.outputs
    layers, _ = inventory.select(options.targets, options.ignore, outputs, trace.read)
    groups = trace.grouped(layers)
    if len(split_to_fit(groups, layers, needs, limit)) > 1:
        total = sum(statistics_bytes(group, layers, needs) for group in groups)
        raise Error(
            f"The statistics take {describe_bytes(total)}, and the limit is "
            f"{describe_bytes(limit)}. Pass max_memory={total} or more, narrow targets=, or give "
            "the data to compress, which works through the layers a few at a time."
        )
    return layers


def describe_bytes(count: int) -> str:
    unit = next((unit for unit in ("TB", "GB", "MB", "KB") if count >= _UNITS[unit]), "B")
    return f"{count / _UNITS[unit]:.3g} {unit}"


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
