"""The one reader of tables in files: delimited text, JSON, Parquet and Excel workbooks."""

import re
from collections.abc import Iterator
from pathlib import Path

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.tasks.tabular import delimited, objects
from wlra_compress.tasks.tabular.grids import table_in
from wlra_compress.tasks.tabular.table import MAX_TABLE_BYTES, Table, TableHints, without_collection
from wlra_compress.tasks.tabular.workbooks import read_workbook
from wlra_compress.tasks.text_files import TextFile, plain, read_data_text

_SUFFIXES = {".csv", ".tsv", ".tab", ".psv", ".jsonl", ".ndjson", ".json", ".parquet", ".pq"}
_SUFFIXES |= {".xlsx", ".xlsm", ".xls", ".ods"}
_PARQUET, _ZIP, _OLD_OFFICE = b"PAR1\x15", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COLUMN_NAME = re.compile(r"(text|sentence|review|content)s?", re.IGNORECASE)


def is_table_name(name: str | Path) -> bool:
    return Path(str(name).lower().removesuffix(".gz")).suffix in _SUFFIXES


def read_table(path: Path, hints: TableHints, encoding: str | None = None) -> Table:
    table = read_binary_table(path, hints)
    return table or parse_table(read_data_text(path, MAX_TABLE_BYTES, encoding), hints)


def read_binary_table(path: Path, hints: TableHints) -> Table | None:
    """Go by a file's first bytes, and return None for text."""
    if not path.is_file():
        return None
    with wrap_errors(f"Could not read {path}", "Check the path."), path.open("rb") as file:
        start = file.read(8)
    if start.startswith(_OLD_OFFICE):
        raise Error(f"{path} is an old or locked Office file. Save it as a plain .xlsx, or as CSV.")
    if start.startswith(_PARQUET) or path.suffix.lower() in (".parquet", ".pq"):
        return objects.read_parquet(path)
    return read_workbook(path, hints) if start.startswith(_ZIP) else None


@without_collection()
def parse_table(text: TextFile, hints: TableHints) -> Table:
    path, notes, start = text.path, [*text.notes], plain(text.start())
    if objects.is_json(start):
        return objects.read_json(path, text.whole(), notes)
    if declared := re.match(r'"?sep=(.)"?(?=\n)', start):
        delimiter = declared[1]
    elif _COLUMN_NAME.fullmatch(start.lstrip().partition("\n")[0].strip('" ')):
        # One column of text, whose commas may lack their quotes.
        delimiter = delimited.ONE_COLUMN
    else:
        delimiter = delimited.find_delimiter(start)

    def pieces() -> Iterator[str]:
        rest = map(plain, text.pieces())
        yield next(rest, "")[declared.end() if declared else 0 :]
        yield from rest

    usual = "," if delimiter in ("", delimited.ONE_COLUMN) else delimiter
    reading = wrap_errors(f"Could not read {path} as a table", "Check its quotes.")
    with reading, delimited.long_cells():
        return table_in(path, delimited.split_records(pieces, delimiter), hints, notes, usual)
