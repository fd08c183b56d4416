"""Names as people type them."""

import re
from collections.abc import Collection, Iterable

from wlra_compress.errors import check_choice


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
