"""What a command found, for people and for programs, and the folder that it goes to."""

import json
import math
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wlra_compress.errors import wrap_errors
from wlra_compress.files import check_not_input, write_text
from wlra_compress.text import wrapped


@dataclass(frozen=True)
class Outcome:
    sections: list[str]
    """The paragraphs to print, of which the first is the main result."""
    data: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    failed: bool = False
    """Whether the command ends with status 1, once this is printed."""

    def __str__(self) -> str:
        warnings = (f"Warning: {text}" for text in self.warnings)
        return wrapped("\n\n".join([*self.sections[:1], *warnings, *self.sections[1:]]))

    def to_json(self) -> str:
        return json.dumps(_finite(self.data | {"warnings": self.warnings}), indent=2)

    def write(self, folder: Path) -> None:
        write_text(folder / "report.txt", f"{self}\n")
        write_text(folder / "report.json", f"{self.to_json()}\n")


def print_notes(notes: Iterable[str]) -> None:
    """Print to standard error at once, so that the user can stop before the long work."""
    for note in notes:
        print(wrapped(note), file=sys.stderr)


def check_outputs(paths: Sequence[Path], *inputs: str | Path) -> None:
    """Refuse `paths` that cannot be written, or that are among the command's `inputs`."""
    for path in paths:
        check_writable(path.parent)
        check_not_input(path, *inputs)


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, and leave no trace."""
    with wrap_errors(f"Cannot write to {folder}", "Pass another folder as --out."):
        nearest = next(up for up in (folder, *folder.parents) if up.exists() or up.is_symlink())
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\0")


def _finite(value: Any) -> Any:
    """Replace infinity and NaN, which JSON lacks, by null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
