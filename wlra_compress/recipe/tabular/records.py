"""The one reader of tables: delimited text, JSON and Parquet, without titles and totals."""

import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from wlra_compress.errors import Error, require, wrap_errors
from wlra_compress.recipe.tabular.cells import decimal_mark, number
from wlra_compress.recipe.tabular.delimited import Record, split_records
from wlra_compress.recipe.text_files import read_data_text, with_plain_spaces

MAX_TABLE_BYTES = 2**29

_SUFFIXES = {".csv", ".tsv", ".tab", ".psv", ".jsonl", ".ndjson", ".json", ".parquet", ".pq"}
_TOTAL = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|totale)\W*(\d+( \w+)?\W*)?", re.IGNORECASE
)
_GAP = r"(?:[\s,\[\]\u200b\ufeff]|(?:#|//|```).*+)*+"
"""What may stand between JSON objects: brackets, commas, comments and code fences."""
_COLUMN_NAME = re.compile(r"(text|sentence|review|content)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Records of one width. The first may be a header."""

    path: Path
    records: list[Record]
    notes: list[str]
    """What was left out or guessed."""
    delimiter: str = ","
    named: bool = False
    """Whether the format makes the first record a header."""

    @cached_property
    def decimal(self) -> str:
        return decimal_mark((cell for _, cells in self.records for cell in cells), self.delimiter)


def is_table_name(name: str | Path) -> bool:
    return Path(str(name).lower().removesuffix(".gz")).suffix in _SUFFIXES


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def read_table(path: Path, encoding: str | None = None) -> Table:
    if is_parquet(path):
        return _of_objects(path, enumerate(_parquet_rows(path), start=1), [])
    return parse_table(path, *read_data_text(path, MAX_TABLE_BYTES, encoding))


def parse_table(path: Path, content: str, notes: list[str]) -> Table:
    if is_json(content):
        return _of_objects(path, _json_rows(content, path), notes)
    content = _plain(content)
    if _COLUMN_NAME.fullmatch(content.lstrip().partition("\n")[0].strip('" ')):
        # One column of text, whose commas may lack their quotes.
        table = parse_table(path, f"sep=\x1f\n{content}", notes)
        return replace(table, records=[Record(n - 1, cells) for n, cells in table.records])
    delimiter, records = split_records(content, path)
    records, left_out = _trimmed(records, path)
    return Table(path, records, notes + left_out, delimiter)


def is_json(content: str) -> bool:
    return bool(re.match(_GAP + r'\{\s*"', content))


def _plain(text: str) -> str:
    return with_plain_spaces(unicodedata.normalize("NFC", text))


def _trimmed(records: list[Record], path: Path) -> tuple[list[Record], list[str]]:
    """Leave out what stands above and below the table, and check its width."""
    widths = Counter(len(cells) for _, cells in records if any(cells))
    if not widths:
        raise Error(f"{path} is empty. Pass a table with rows in it.")
    width, notes = max(widths, key=lambda count: (count > 1, widths[count])), list[str]()

    while width > 1 and not any(cells[-1] for _, cells in records if len(cells) == width):
        # Each line ends in a delimiter.
        records = [Record(n, row[:-1] if len(row) == width else row) for n, row in records]
        width -= 1

    def is_remark(place: int) -> bool:
        cells = records[place].cells
        filled = [cell for cell in cells if cell]
        if not filled or cells[0].startswith("# "):
            return not all(cells) or len(cells) != width
        if len(filled) == 1 and number(filled[0], ".") is None and len(cells) != width:
            return True
        if place or len(records) < 3:
            return False
        # A title may be padded to the table's width, or hold a delimiter itself.
        below = next((row for _, row in records[1:] if any(row)), cells)
        no_numbers = all(number(cell, ".") is None for cell in below if cell)
        over_names = len(below) == width and no_numbers
        short = cells[0] and (len(filled) == 1 < width or len(cells) != width)
        alone = len(filled) == 1 and cells[0] and number(cells[0], ".") is None
        in_a_block = len(cells) != width > 1 == len(below)
        return bool(in_a_block or (alone and width > 2) or (over_names and short))

    while records and is_remark(0):
        line, cells = records.pop(0)
        notes += [f"Line {line} is a title, and is left out."] * any(cells)
    records = [record for record in records if any(record.cells) or len(record.cells) == width]
    while len(records) > 1:
        line, cells = records[-1]
        if width > 1 and _TOTAL.fullmatch(next(filter(None, cells), "")):
            notes.append(f"Line {line} is a total, and is left out.")
        elif is_remark(-1) and len(records) > 2:
            notes += [f"Line {line} is a remark, and is left out."] * any(cells)
        else:
            break
        records.pop()
    if not records:
        raise Error(f"{path} holds no table. Pass a header, and a row for each example.")
    records[0].cells[0] = records[0].cells[0].removeprefix("# ")
    if len(records[0].cells) == width - 1:
        # R writes no name above its column of row names.
        records[0].cells.insert(0, "")
    return _even(records, width, path), notes


def _even(records: list[Record], width: int, path: Path) -> list[Record]:
    for line, cells in records:
        if len(cells) < width or any(cells[width:]):
            raise Error(
                f"Line {line} of {path} has {len(cells)} cells, and most have {width}. "
                "Mend or remove that line."
            )
    return [Record(line, cells[:width]) for line, cells in records]


def _json_rows(content: str, path: Path) -> list[tuple[int, Any]]:
    decoder, rows, place, line = json.JSONDecoder(strict=False), list[tuple[int, Any]](), 0, 1
    gap = re.compile(_GAP)
    with wrap_errors(f"{path} is not valid JSON", "Write one object on each line."):
        while (start := gap.match(content, place).end()) < len(content):  # type: ignore[union-attr]
            line += content.count("\n", place, start)
            row, place = decoder.raw_decode(content, start)
            rows.append((line, row))
            line += content.count("\n", start, place)
    return rows


def _parquet_rows(path: Path) -> list[Any]:
    require("pyarrow", "A Parquet file")
    from pyarrow import parquet

    with wrap_errors(f"Could not read {path}", "Pass a whole Parquet file."), path.open("rb") as f:
        file = parquet.ParquetFile(f)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        cells = file.metadata.num_rows * file.metadata.num_columns
        if max(8 * cells, sum(group.total_byte_size for group in groups)) > MAX_TABLE_BYTES:
            raise Error(f"{path} unpacks to over {MAX_TABLE_BYTES:,} bytes. Pass a part of it.")
        return file.read().to_pylist()


def _of_objects(path: Path, rows: Iterable[tuple[int, Any]], notes: list[str]) -> Table:
    flat = []
    for line, row in rows:
        if not isinstance(row, dict):
            raise Error(f"Line {line} of {path} is no object. Write each example as {{...}}.")
        flat.append((line, dict(pair for item in row.items() for pair in _cells(*item))))
    if not (names := list(dict.fromkeys(name for _, row in flat for name in row))):
        raise Error(f"{path} is empty. Pass a table with rows in it.")
    records = [Record(line, [row.get(name, "") for name in names]) for line, row in flat]
    return Table(path, [Record(0, names), *records], notes, named=True)


def _cells(name: str, value: Any) -> list[tuple[str, str]]:
    """Give each entry of a nested object, or of a list of numbers, a column of its own."""
    if isinstance(value, list) and all(isinstance(item, int | float) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        return [pair for key, item in value.items() for pair in _cells(f"{name}.{key}", item)]
    value = json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list) else value
    absent = value is None or (isinstance(value, float) and math.isnan(value))
    return [(_plain(name).strip(), "" if absent else _plain(str(value)).strip())]
