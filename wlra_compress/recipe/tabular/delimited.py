"""Splits delimited text into records, whatever its separator and quoting."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from wlra_compress.errors import wrap_errors
from wlra_compress.recipe.tabular.cells import number

_DELIMITERS = "\t;|,"
_SAMPLE = 2**18
_LONGEST_CELL = 2**30


class Record(NamedTuple):
    line: int
    cells: list[str]


def split_records(content: str, path: Path) -> tuple[str, list[Record]]:
    """Return the delimiter, and each record with the line that it starts on."""
    if declared := re.match(r'"?sep=(.)"?\n', content):
        delimiter, content = declared[1], content[declared.end() - 1 :]
    else:
        delimiter = find_delimiter(content)
    with wrap_errors(f"Could not read {path} as a table", "Check its quotes."):
        return delimiter or ",", _records(content, delimiter, strict=True)


def find_delimiter(content: str) -> str:
    """Return the delimiter that gives most lines one width, or "" for a single column."""

    def evenness(delimiter: str) -> float:
        records = _records(content[:_SAMPLE], delimiter, strict=False)
        widths = [len(cells) for _, cells in records if any(cells)]
        several = Counter(width for width in widths if width > 1)
        usual = several.most_common(1)[0][1] if several else 0
        # A short table may have fewer rows than its title has lines.
        titled = usual > 1 and widths[-usual:] == [*several] * usual
        return usual / len(widths) if titled or 2 * several.total() >= len(widths) > 0 else 0

    scores = {delimiter: evenness(delimiter) for delimiter in _DELIMITERS}
    if scores[best := max(scores, key=scores.__getitem__)]:
        return best
    words = content[:_SAMPLE].split()
    numbers = sum(number(word, ".") is not None for word in words)
    return " " if 2 * numbers > len(words) and evenness(" ") > 0.9 else ""


def _records(content: str, delimiter: str, strict: bool) -> list[Record]:
    if delimiter == " ":
        return [Record(n, line.removeprefix("#").split()) for n, line in _lines(content)]
    if delimiter == "\t" or not delimiter:
        # Spreadsheets quote whole cells, but GLUE's files hold bare quotes that `csv` would pair.
        plain = [Record(n, line.split(delimiter or "\0")) for n, line in _lines(content)]
        widths = [len(cells) for _, cells in plain]
        body = widths[next((place for place, width in enumerate(widths) if width > 1), 0) :]
        spans = not delimiter and re.search(r'^"[^"]*\n[^"]*"$', content, re.MULTILINE)
        if len(set(body)) <= 1 and not spans:
            return [Record(n, list(map(_unquoted, cells))) for n, cells in plain]
    delimiter = delimiter or "\x1f"
    escapes = ["\\"] if '\\"' in content else []
    for escape in (None, *escapes):
        with suppress(csv.Error):
            return _parsed(content, delimiter=delimiter, escapechar=escape, strict=True)
    if delimiter == "\t":
        return [Record(n, list(map(_unquoted, cells))) for n, cells in plain]
    # Spaces after a closing quote do no harm, but a quote that never closes does.
    return _parsed(content, delimiter=delimiter, strict=strict and content.count('"') % 2 == 1)


def _lines(content: str) -> list[tuple[int, str]]:
    return [pair for pair in enumerate(content.split("\n"), start=1) if pair[1].strip(" ")]


def _parsed(content: str, **dialect: Any) -> list[Record]:
    reader = csv.reader(io.StringIO(content), skipinitialspace=True, **dialect)
    records, line = [], 1
    with _long_cells():
        for cells in reader:
            records += [Record(line, [cell.strip() for cell in cells])] if cells else []
            line = reader.line_num + 1
    return records


@contextmanager
def _long_cells() -> Iterator[None]:
    usual = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _unquoted(cell: str) -> str:
    quoted = re.fullmatch(r'"((?:[^"]|"")*+)"', cell.strip())
    return (quoted[1].replace('""', '"') if quoted else cell).strip()
