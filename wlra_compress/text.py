"""Tables, names and numbers of bytes, as people write and read them."""

import re
import textwrap
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

from pydantic import ByteSize, TypeAdapter, ValidationError

from wlra_compress.errors import Error, check_choice, check_number

T = TypeVar("T")

WIDTH = 100
_SHORTEST_NAME, _FEW_ROWS = 16, 12


def table(
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    align: str = "",
    width: int | None = None,
) -> str:
    """Lay out `rows` under `header`.

    `align` holds "<" or ">" for each column. The default is the first left and the rest right.
    To fit a `width`, the first column keeps only the ends of its names.
    """
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    if width is not None:
        widths[0] = min(widths[0], max(_SHORTEST_NAME, width - sum(w + 2 for w in widths[1:])))
        for row in (row for row in cells if len(row[0]) > widths[0]):
            row[0] = f"...{row[0][3 - widths[0] :].lstrip('.')}"
    cells.insert(1, ["-" * width for width in widths])
    sides = (align or "<").ljust(len(widths), ">")
    line = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return "\n".join(line.format(*row).rstrip() for row in cells)


def wrapped(text: str) -> str:
    """Break the lines that are wider than `WIDTH`, but no path and no row of a table."""
    wrapper = textwrap.TextWrapper(
        WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    lines = text.split("\n")
    return "\n".join(x if len(x) <= WIDTH or x.count("  ") > 2 else wrapper.fill(x) for x in lines)


def folded(
    items: Sequence[T], describe: Callable[[T], tuple[str, Hashable]], fewest: int = _FEW_ROWS
) -> list[tuple[str, list[T]]]:
    """Group the layers of repeated blocks under one name, such as "h.*.mlp (x6)".

    `describe` gives each item's name, and what else a group must share. So few items as `fewest`
    stay apart.
    """
    groups: dict[Hashable, list[T]] = {}
    for place, item in enumerate(items):
        name, kind = describe(item)
        key = _without_indices(name), kind
        groups.setdefault(key if len(items) > fewest else place, []).append(item)
    return [(_shared([describe(item)[0] for item in each]), each) for each in groups.values()]


def _without_indices(name: str) -> str:
    """Mask the numbers of blocks, and not those that tell a block's parts apart, as in fc1."""
    return re.sub(r"\d+(?=\.)" if re.search(r"\d\.", name) else r"\d+", "*", name)


def _shared(names: Sequence[str]) -> str:
    if len(names) == 1:
        return names[0]
    parts = zip(*(re.split(r"(\d+)", name) for name in names), strict=False)
    return "".join(each[0] if len(set(each)) == 1 else "*" for each in parts) + f" (x{len(names)})"


def span(numbers: Collection[int]) -> str:
    """Write the least and the greatest of `numbers`."""
    return "-".join(map(str, dict.fromkeys((min(numbers), max(numbers))))) if numbers else "-"


def describe_ranks(ranks: Sequence[int | None]) -> str:
    """Write the range of some layers' ranks, where None is a layer with no factors."""
    cut = [rank for rank in ranks if rank]
    return f"{min(cut)}-full" if 0 < len(cut) < len(ranks) else span(cut)


def describe_count(count: int) -> str:
    """Write a count in at most six characters."""
    if count < 10**5:
        return f"{count:,}"
    rounded = float(f"{count:.3g}")
    power = min(4, (len(str(int(rounded))) - 1) // 3)
    return f"{rounded / 1000**power:g}{' kMGT'[power]}"


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def printable(value: object) -> str:
    """Spell out control characters, so that a name cannot break a line or drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def parse_bytes(name: str, size: float | str) -> int:
    """Read the argument `name`: a number of bytes, or text such as "20MB" or "1.5 GiB"."""
    if not isinstance(size, str):
        return int(check_number(name, size))
    # pydantic ignores what follows a match, and so would read "1,5GB" as one byte.
    if found := re.fullmatch(r"\s*(\d*\.?\d+)\.?\s*([a-z]*)\s*", size.lower()):
        with suppress(ValidationError):
            return int(TypeAdapter(ByteSize).validate_python(found[1] + found[2]))
    raise Error(f"`{name}={size!r}` is no size. Pass bytes, or text such as '2GB'.")


def describe_bytes(count: int) -> str:
    unit = next((unit for unit in ("TB", "GB", "MB", "KB") if ByteSize(count).to(unit) >= 1), "B")
    size = ByteSize(count).to(unit)
    return f"{size:.3g} {unit}" if size < 999.5 else f"{size:,.0f} {unit}"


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
