"""Tables, names and numbers of bytes, as people write and read them."""

import re
from collections.abc import Collection, Iterable, Sequence

from wlra_compress.errors import Error, check_choice, check_number


def table(header: Sequence[str], rows: Iterable[Sequence[object]], align: str = "") -> str:
    """Lay out `rows` under `header`.

    `align` holds "<" or ">" for each column. The default is the first left and the rest right.
    """
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    sides = (align or "<").ljust(len(widths), ">")
    line = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return "\n".join(line.format(*row).rstrip() for row in cells)


def printable(value: object) -> str:
    """Spell out control characters, so that a name cannot break a line or drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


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
        raise Error(f"`{name}={size!r}` is no size. Pass bytes, or text such as '2GB'.")
    return int(float(found[1]) * _UNITS[found[2] or "B"])


def describe_bytes(count: int) -> str:
    unit = next((unit for unit in ("TB", "GB", "MB", "KB") if count >= _UNITS[unit]), "B")
    return f"{count / _UNITS[unit]:.3g} {unit}"


def find_name(typed: str, names: Iterable[str]) -> str | None:
    """Return the name that differs from `typed` only in case, spaces, hyphens and underscores."""
    return next((name for name in names if _bare(name) == _bare(typed)), None)


def choose(key: str, typed: str, names: Collection[str]) -> str:
    """Return the one of `names` that `typed` means, or refuse it."""
    name = find_name(typed, names) or typed
    check_choice(key, name, names)
    return name


def _bare(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def describe_bits(bits: Sequence[int]) -> str:
    """Write the widths of a matrix, of two factors, or of many."""
    return f"{min(bits)} to {max(bits)}" if len(bits) > 2 else ", ".join(map(str, bits)) or "-"


def describe_shape(shape: Iterable[int] | None) -> str:
    return " x ".join(map(str, shape or ()))
