"""Fills the tables of a page. A comment above each names its source, and lays out one row:

    <!-- generating: {model} | {tokens a second:.0f} -->

The header is the page's own. A cell is empty where a row lacks one of its fields, and so is a
first cell that repeats the one above. The formats `:bytes` and `:time` add a fitting unit.
"""

import re
from string import Formatter
from typing import Any

from byte_budgets.results import TITLES
from result_tables import Row, Tables

from wlra_compress.text import describe_bytes

_TABLE = re.compile(r"(<!-- ([^:\n]+): (.+) -->\n\n\|.*\n\|-.*\n)(?:\|.*\n)*")


class _Cells(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "time":
            return f"{value:.0f} s" if value < 180 else f"{value / 60:.0f} min"
        return describe_bytes(value) if format_spec == "bytes" else format(value, format_spec)


def filled(page: str, tables: Tables) -> str:
    def rewritten(found: re.Match[str]) -> str:
        top, title, layout = found.groups()
        if not tables.get(title):
            raise SystemExit(f"The results have no table {title!r}. Run its benchmark first.")
        lines, above = [], None
        for row in tables[title]:
            first, *others = (_cell(part, row) for part in layout.split(" | "))
            line = " | ".join(["" if first == above else first, *others])
            lines.append(re.sub(" +", " ", f"| {line} |\n"))
            above = first
        return top + "".join(lines)

    return _TABLE.sub(rewritten, page)


def _cell(layout: str, row: Row) -> str:
    named = {"model": TITLES[row["model"]]} if row.get("model") in TITLES else {}
    try:
        return _Cells().vformat(layout, (), row | named)
    except KeyError:
        return ""
