"""What every experiment is told, and what it hands back."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from wlra_compress.tables import table

Table: TypeAlias = list[dict[str, float | str]]
Tables: TypeAlias = dict[str, Table]


@dataclass(frozen=True)
class Setting:
    datasets: Sequence[str]
    data_dir: Path | None
    out: Path
    ranks: Sequence[int]
    trials: int
    progress: bool

    def image(self, name: str) -> Path:
        return self.out / f"paper-{name}.png"


def as_text(tables: Tables) -> str:
    """Lay out each table under its title, with four significant digits."""
    parts = []
    for title, rows in tables.items():
        cells = [[f"{v:.4g}" if isinstance(v, float) else v for v in row.values()] for row in rows]
        parts.append(f"{title}\n{table(list(rows[0]), cells)}\n")
    return "\n".join(parts)
