"""Tables whose values have names and types: JSON, Parquet, and records and frames in Python."""

import json
import re
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import chain, islice
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from wlra_compress.errors import Error, require, wrap_errors
from wlra_compress.tasks.tabular.column import Cells, Column, packed
from wlra_compress.tasks.tabular.table import MAX_TABLE_BYTES, Table, TableHints, check_size
from wlra_compress.tasks.text_files import plain

Chunk: TypeAlias = tuple[Sequence[int], Mapping[Any, Sequence[Any]]]
"""The lines of some rows, and their values by column."""

MAX_DEPTH = 32
MAX_NAME = 1000
MAX_SPARSITY = 100
"""A large table may have so many cells for each value that its objects give."""

_GAP = re.compile(r"(?:[\s,\[\]\u200b\ufeff]|(?:#|//|```).*+)*+")
"""What may stand between JSON objects: brackets, commas, comments and code fences."""
_NESTED = (Mapping, list, tuple, np.ndarray)
_CHUNK_VALUES, _CHUNK_ROWS, _SMALL_TABLE = 2**16, 256, 2**20


def is_json(start: str) -> bool:
    return bool(re.match(_GAP.pattern + r'\{\s*"', start))


def read_json(path: Path, content: str, hints: TableHints) -> Table:
    return of_records(path, _json_rows(path, content)).with_decimal(hints)


def read_parquet(path: Path, hints: TableHints) -> Table:
    require("pyarrow", "A Parquet file")
    from pyarrow import parquet

    with wrap_errors(f"Could not read {path}", "Pass a whole Parquet file."), path.open("rb") as f:
        file = parquet.ParquetFile(f)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        if max(8 * rows * width, sum(group.total_byte_size for group in groups)) > MAX_TABLE_BYTES:
            raise Error(f"{path} unpacks to over {MAX_TABLE_BYTES:,} bytes. Pass a part of it.")
        size = min(4 * _CHUNK_ROWS, _CHUNK_VALUES // max(1, width) + 1)
        table = _table(path, _numbered(b.to_pydict() for b in file.iter_batches(size)))
    return table.with_decimal(hints)


def of_columns(name: str, columns: Mapping[Any, Sequence[Any]]) -> Table:
    if len({len(values) for values in columns.values()}) > 1:
        raise Error(f"The columns of {name} differ in length. Give each a value for every row.")
    return _table(name, _numbered([columns] if columns else []))


def of_records(path: Path | str, rows: Iterable[tuple[int, Any]]) -> Table:
    """Read (line, object) pairs."""

    def chunks(rows: Iterator[tuple[int, Any]]) -> Iterator[Chunk]:
        names, count, given = dict[Any, None](), 0, 0
        while chunk := list(islice(rows, _CHUNK_ROWS)):
            flat = [_flattened(row, f"Line {line} of {path}") for line, row in chunk]
            names.update(dict.fromkeys(chain.from_iterable(flat)))
            count, given = count + len(flat), given + sum(map(len, flat))
            if count * len(names) > max(_SMALL_TABLE, MAX_SPARSITY * given):
                raise Error(
                    f"The first {count:,} objects of {path} have {len(names):,} keys, and fill "
                    f"under 1 in {MAX_SPARSITY} of their cells. Give all objects the same keys."
                )
            yield [line for line, _ in chunk], {n: [row.get(n) for row in flat] for n in names}

    return _table(path, chunks(iter(rows)))


def _json_rows(path: Path, content: str) -> Iterator[tuple[int, Any]]:
    decoder, place, line = json.JSONDecoder(strict=False), 0, 1
    with wrap_errors(f"{path} is not valid JSON", "Write one object on each line."):
        while (start := _GAP.match(content, place).end()) < len(content):  # type: ignore[union-attr]
            line += content.count("\n", place, start)
            try:
                row, place = decoder.raw_decode(content, start)
            except RecursionError:
                raise _too_deep(f"Line {line} of {path}") from None
            yield line, row
            line += content.count("\n", start, place)


def _numbered(batches: Iterable[Mapping[Any, Sequence[Any]]]) -> Iterator[Chunk]:
    """Count the rows from 1, and flatten those with nested values."""
    start = 1
    for columns in batches:
        lines = range(start, start := start + len(next(iter(columns.values()))))
        if any(map(_has_nested, columns.values())):
            rows = (dict(zip(columns, r, strict=True)) for r in zip(*columns.values(), strict=True))
            flat = [_flattened(row, f"Row {line}") for line, row in zip(lines, rows, strict=True)]
            names = dict.fromkeys(chain.from_iterable(flat))
            check_size("The table", len(flat), len(names))
            columns = {name: [row.get(name) for row in flat] for name in names}
        yield lines, columns


def _table(path: Path | str, chunks: Iterable[Chunk]) -> Table:
    lines, parts, kinds = array("L"), dict[Any, list[Cells]](), dict[Any, set[type]]()
    for more, columns in chunks:
        check_size(path, len(lines) + len(more), len(parts.keys() | columns.keys()))
        earlier = [packed([""] * len(lines))] if lines and columns.keys() - parts.keys() else []
        parts |= {name: [*earlier] for name in columns if name not in parts}
        for name, column in parts.items() if more else ():
            values = columns.get(name, [None] * len(more))
            kinds.setdefault(name, set()).update(map(type, values))
            column.append(packed(list(map(as_cell, values))))
        lines.extend(more)
    if not (parts and lines):
        raise Error(f"{path} is empty. Pass a table with rows in it.")
    every = [Column(plain(str(n)), parts[n], _is_typed(kinds[n])) for n in parts]
    return Table(path, lines, every, [])


def _is_typed(kinds: set[type]) -> bool:
    """Tell a column that stores numbers. Whole ones beside text leave the decimal mark open."""
    numbers = {kind for kind in kinds if issubclass(kind, Real | Decimal)}
    return bool(numbers) and not (str in kinds and numbers <= {int, bool})


def as_cell(value: Any) -> str:
    return "" if value is None or (isinstance(value, float) and value != value) else str(value)


def _has_nested(values: Iterable[Any]) -> bool:
    return any(issubclass(kind, _NESTED) for kind in set(map(type, values)))


def _flattened(row: Any, where: str) -> Mapping[Any, Any]:
    if not isinstance(row, Mapping):
        raise Error(f"{where} is no object. Write each example as {{...}}.")
    if not _has_nested(level := list(row.values())):
        return row
    for _ in range(MAX_DEPTH):
        nested = (each for each in level if isinstance(each, _NESTED))
        parts = (each.values() if isinstance(each, Mapping) else each for each in nested)
        if not _has_nested(level := list(chain.from_iterable(parts))):
            return dict(pair for item in row.items() for pair in _entries(*item, where))
    raise _too_deep(where)


def _too_deep(where: str) -> Error:
    return Error(f"{where} is nested over {MAX_DEPTH} deep. Write each example as a flat object.")


def _entries(name: Any, value: Any, where: str) -> Iterator[tuple[Any, Any]]:
    """Give each entry of a nested object, or of a list of numbers, a column of its own."""
    if not isinstance(value, _NESTED):
        yield name, value
        return
    if len(str(name)) > MAX_NAME:
        raise Error(f"{where} has a key of over {MAX_NAME:,} characters. Shorten it.")
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _entries(f"{name}.{key}", item, where)
    elif all(issubclass(kind, Real) for kind in set(map(type, value))):
        check_size(where, 1, len(value))
        yield from ((f"{name}.{place}", item) for place, item in enumerate(value))
    else:
        yield name, json.dumps(list(value), ensure_ascii=False, default=str)
