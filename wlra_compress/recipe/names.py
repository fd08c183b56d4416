"""Names as people type them."""

import re
from collections.abc import Iterable


def find_name(typed: str, names: Iterable[str]) -> str | None:
    """Return the name that differs from `typed` only in case, spaces, hyphens and underscores."""
    return next((name for name in names if _bare(name) == _bare(typed)), None)


def _bare(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())
