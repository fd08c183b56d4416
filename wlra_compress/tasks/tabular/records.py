"""The one reader of tables in files: delimited text, JSON, Parquet and Excel workbooks."""

from pathlib import Path
from typing import TextIO

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.tasks.tabular import objects
from wlra_compress.tasks.tabular.delimited import SAMPLE, read_delimited
from wlra_compress.tasks.tabular.table import MAX_TABLE_BYTES, Table, TableHints
from wlra_compress.tasks.tabular.workbooks import read_workbook
from wlra_compress.tasks.text_files import open_text

_SUFFIXES = {".csv", ".tsv", ".tab", ".psv", ".jsonl", ".ndjson", ".json", ".parquet", ".pq"}
_SUFFIXES |= {".xlsx", ".xlsm", ".xls", ".ods"}
_PARQUET, _ZIP, _OLD_OFFICE = b"PAR1\x15", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_table_name(name: str | Path) -> bool:
    return Path(str(name).lower().removesuffix(".gz")).suffix in _SUFFIXES


def read_table(path: Path, hints: TableHints) -> Table:
    if table := read_binary_table(path, hints):
        return table
    with open_text(path, MAX_TABLE_BYTES, hints.choices.encoding) as file:
        return parse_table(path, file, hints)


def read_binary_table(path: Path, hints: TableHints) -> Table | None:
    """Go by a file's first bytes, and return None for text."""
    if not path.is_file():
        return None
    with wrap_errors(f"Could not read {path}", "Check the path."), path.open("rb") as file:
        start = file.read(8)
    if start.startswith(_OLD_OFFICE):
        raise Error(f"{path} is an old or locked Office file. Save it as a plain .xlsx, or as CSV.")
    if start.startswith(_PARQUET) or path.suffix.lower() in (".parquet", ".pq"):
        return objects.read_parquet(path, hints)
    return read_workbook(path, hints) if start.startswith(_ZIP) else None


def parse_table(path: Path, file: TextIO, hints: TableHints) -> Table:
    file.seek(0)
    if objects.is_json(start := file.read(SAMPLE)):
        return objects.read_json(path, start + file.read(), hints)
    return read_delimited(path, file, start, hints)
