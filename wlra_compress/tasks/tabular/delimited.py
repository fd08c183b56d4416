"""Splits delimited text into records, whatever its separator and quoting."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, dropwhile, islice
from typing import Any, TypeAlias

from wlra_compress.tasks.tabular.cells import number
from wlra_compress.tasks.tabular.table import Record

Pieces: TypeAlias = Callable[[], Iterable[str]]
"""Yields a text anew at each call, in runs of whole lines."""

ONE_COLUMN = "\x1f"

_DELIMITERS = "\t;|,"
_SAMPLE, _SAMPLE_ROWS, _FEW_VALUES = 2**18, 1000, 20
_LONGEST_CELL = 2**30


@contextmanager
def long_cells() -> Iterator[None]:
    """Lift the limit that `csv` sets on a cell. Records must be taken within this."""
    usual = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


@long_cells()
def find_delimiter(start: str) -> str:
    """Return the delimiter that gives most lines one width, or "" for a single column."""
    sample = start[:_SAMPLE]

    def evenness(delimiter: str) -> float:
        if delimiter not in sample:
            return 0
        records = split_records(lambda: [sample], delimiter, whole=False)
        widths = [len(cells) for _, cells in records if any(cells)]
        if len(start) > _SAMPLE and len(widths) > 1:
            widths.pop()
        several = Counter(width for width in widths if width > 1)
        usual = several.most_common(1)[0][1] if several else 0
        # A short table may have fewer rows than its title has lines.
        titled = usual > 1 and widths[-usual:] == [*several] * usual
        return usual / len(widths) if titled or 2 * several.total() >= len(widths) > 0 else 0

    scores = {delimiter: evenness(delimiter) for delimiter in _DELIMITERS}
    if scores[best := max(scores, key=scores.__getitem__)]:
        return best
    words = sample.split()
    numbers = sum(number(word, ".") is not None for word in words)
    return " " if 2 * numbers > len(words) and evenness(" ") > 0.9 else ""


def split_records(text: Pieces, delimiter: str, whole: bool = True) -> Iterator[Record]:
    """Yield each record with the line that it starts on. A `whole` text must close its quotes."""
    if delimiter == " ":
        return (Record(n, line.removeprefix("#").split()) for n, line in _lines(text))
    if not delimiter:
        if not any(re.search(r'^"[^"\n]*+\n[^"]*+"$', piece, re.MULTILINE) for piece in text()):
            return _by_line(text, ONE_COLUMN)
        delimiter = ONE_COLUMN
    if not (quotes := sum(piece.count('"') for piece in text())):
        return _quoted(text, delimiter=delimiter)
    has_escapes = any('\\"' in piece for piece in text())
    for escape in (None, "\\") if has_escapes else (None,):
        with suppress(csv.Error):
            dialect = {"delimiter": delimiter, "escapechar": escape, "strict": True}
            deque(_reader(text, **dialect), maxlen=0)
            if delimiter != "\t" or not _quotes_are_bare(text, dialect):
                return _quoted(text, **dialect)
            break
    if delimiter == "\t":
        return _by_line(text, delimiter)
    # Spaces after a closing quote do no harm, but a quote that never closes does.
    return _quoted(text, delimiter=delimiter, strict=whole and quotes % 2 == 1)


def _quotes_are_bare(text: Pieces, dialect: dict[str, Any]) -> bool:
    """Spreadsheets quote whole cells, but GLUE's files hold bare quotes that `csv` would pair.

    Where both readings give a table, the lines within quotes are rows if they look like rows.
    """
    if not _is_even(_by_line(text, "\t")):
        return False
    if not _is_even(_quoted(text, **dialect)):
        return True
    rows = [cells for _, cells in islice(_body(_quoted(text, **dialect)), _SAMPLE_ROWS)]
    columns = enumerate(zip(*(rows[1:] or rows), strict=True))
    checks = [(place, check) for place, column in columns if (check := _check_of(column))]
    odd = [line.split("\t") for _, line in _lines(text) if line.count('"') % 2 and "\t" in line]
    fits = (check(cells[place].strip()) for cells in odd for place, check in checks)
    return bool(odd and checks) and all(fits)


def _check_of(column: tuple[str, ...]) -> Callable[[str], bool] | None:
    """Return a test for further cells of a column of numbers, or of few values."""
    if all(number(cell, ".") is not None for cell in column):
        return lambda cell: number(cell, ".") is not None
    values = set(column)
    return values.__contains__ if len(values) <= min(_FEW_VALUES, len(column) - 1) else None


def _is_even(records: Iterable[Record]) -> bool:
    return len({len(cells) for _, cells in _body(records)}) <= 1


def _body(records: Iterable[Record]) -> Iterator[Record]:
    return dropwhile(lambda record: len(record.cells) == 1, records)


def _lines(text: Pieces) -> Iterator[tuple[int, str]]:
    lines = chain.from_iterable(piece.removesuffix("\n").split("\n") for piece in text())
    return (pair for pair in enumerate(lines, start=1) if pair[1].strip(" "))


def _by_line(text: Pieces, delimiter: str) -> Iterator[Record]:
    for place, line in _lines(text):
        clean = _unquoted if '"' in line else str.strip
        yield Record(place, list(map(clean, line.split(delimiter))))


def _reader(text: Pieces, **dialect: Any) -> Any:
    lines = chain.from_iterable(map(io.StringIO, text()))
    return csv.reader(lines, skipinitialspace=True, **dialect)


def _quoted(text: Pieces, **dialect: Any) -> Iterator[Record]:
    reader, line = _reader(text, **dialect), 1
    for cells in reader:
        if len(cells) > 1 or any(cells):
            yield Record(line, list(map(str.strip, cells)))
        line = reader.line_num + 1


def _unquoted(cell: str) -> str:
    quoted = re.fullmatch(r'"((?:[^"]|"")*+)"', cell.strip())
    return (quoted[1].replace('""', '"') if quoted else cell).strip()
