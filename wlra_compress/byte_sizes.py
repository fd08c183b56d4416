"""Numbers of bytes, as people write and read them."""

import re

from wlra_compress.errors import Error, check_number

_UNITS = {"B": 1} | {
    f"{prefix}{suffix}": base ** (power + 1)
    for power, prefix in enumerate("KMGT")
    for suffix, base in (("B", 1000), ("IB", 1024))
}


def parse_bytes(name: str, size: float | str) -> int:
    """Read the argument `name`: a number of bytes, or text such as "20MB" or "1.5 GiB"."""
    if not isinstance(size, str):
        return int(check_number(name, size))
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([A-Z]*)\s*", size.upper())
    if not found or (found[2] or "B") not in _UNITS:
        raise Error(f"{name}={size!r} is no size. Pass bytes, or text such as '2GB'.")
    return int(float(found[1]) * _UNITS[found[2] or "B"])


def describe_bytes(count: int) -> str:
    unit = next((unit for unit in ("TB", "GB", "MB", "KB") if count >= _UNITS[unit]), "B")
    return f"{count / _UNITS[unit]:.3g} {unit}"
