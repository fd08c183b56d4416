"""What every experiment is told."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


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
