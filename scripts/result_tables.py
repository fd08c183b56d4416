"""Measurements as titled tables, which print as text and save as JSON."""

from typing import TypeAlias

from wlra_compress.text import table

Table: TypeAlias = list[dict[str, float | str]]
Tables: TypeAlias = dict[str, Table]


def as_text(tables: Tables) -> str:
    """Lay out each table under its title, with four significant digits."""
    parts = []
    for title, rows in tables.items():
        cells = [[f"{v:.4g}" if isinstance(v, float) else v for v in row.values()] for row in rows]
        parts.append(f"{title}\n{table(list(rows[0]), cells)}\n")
    return "\n".join(parts)
