"""Measurements as titled tables, which print as text and are kept in a file of JSON lines.

A line of that file is one row, with the title of its `table` and the instructions of its `cpu`.
"""

import argparse
import json
from pathlib import Path
from typing import Any, TypeAlias

import torch

from wlra_compress.files import write_text
from wlra_compress.text import table

BYTES = "bytes"
"""The table of benchmark_bytes.py, and of a line that names none."""

Row: TypeAlias = dict[str, Any]
Table: TypeAlias = list[Row]
Tables: TypeAlias = dict[str, Table]


def as_text(tables: Tables) -> str:
    """Lay out each table under its title, with four significant digits."""
    parts = []
    for title, rows in tables.items():
        header = list(dict.fromkeys(key for row in rows for key in row))
        cells = [[_cell(row.get(key, "")) for key in header] for row in rows]
        parts.append(f"{title}\n{table(header, cells)}\n")
    return "\n".join(parts)


def add_results_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--results", type=Path, help="a file of JSON lines to keep the tables in")


def publish(tables: Tables, path: Path | None) -> None:
    print(as_text(tables), flush=True)
    if path:
        save(tables, path)


def save(tables: Tables, path: Path) -> None:
    """Put each table in the place of its last run. Its rows for other models stay."""
    kept, cpu = read(path), {"cpu": torch.backends.cpu.get_cpu_capability()}
    for title, rows in tables.items():
        models = by("model", kept.get(title, [])) | by("model", [cpu | row for row in rows])
        kept[title] = [row for group in models.values() for row in group]
    lines = (json.dumps({"table": title} | row) for title, rows in kept.items() for row in rows)
    write_text(path, "".join(f"{line}\n" for line in lines))


def by(key: str, rows: Table) -> dict[Any, Table]:
    """Group rows by their value of `key`, in order."""
    groups: dict[Any, Table] = {}
    for row in rows:
        groups.setdefault(row.get(key), []).append(row)
    return groups


def read(path: Path) -> Tables:
    tables: Tables = {}
    for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else []:
        row = json.loads(line)
        tables.setdefault(row.pop("table", BYTES), []).append(row)
    return tables


def _cell(value: object) -> object:
    return f"{value:.4g}" if isinstance(value, float) else value
