"""The examples in a text file: its lines, or the rows of a table with a header."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.recipe.text_files import read_text

MAX_TEXT_BYTES = 2**26

# The delimiters that a header may use, the usual one first.
_TABLES = {".csv": ",;\t", ".tsv": "\t,;"}


class Row(NamedTuple):
    line: int
    texts: tuple[str, ...]
    """One text, or a pair."""
    label: str | None = None


class Text(NamedTuple):
    rows: list[Row]
    running: str
    """All the text in one piece, for a language model."""


def read_examples(path: Path) -> Text:
    content = unicodedata.normalize("NFC", read_text(path, MAX_TEXT_BYTES))
    if path.suffix.lower() in _TABLES:
        rows = _table_rows(content, path)
        content = "\n".join(text for row in rows for text in row.texts)
    else:
        lines = enumerate(map(str.strip, content.split("\n")), start=1)
        rows = [Row(number, (line,)) for number, line in lines if line]
    if not rows:
        raise Error(f"{path} holds no text. Pass a file with examples in it.")
    return Text(rows, content.strip())


def _table_rows(content: str, path: Path) -> list[Row]:
    records = _records(content, path)
    if not records:
        return []
    header = [name.lower() for name in records[0][1]]
    columns = [i for i, name in enumerate(header) if name.startswith(("text", "sentence"))]
    if len(columns) not in (1, 2):
        raise Error(
            f"The first line of {path} is {header!r:.200}. It needs a column named text or sentence"
            " (or two, such as text_a and text_b), and may have one named label."
        )
    rows = []
    for line, cells in records[1:]:
        if len(cells) != len(header):
            raise Error(
                f"Line {line} of {path} has {len(cells)} cells, but the header has {len(header)}."
                " Mend or remove that line."
            )
        texts = tuple(cells[column] for column in columns)
        if not any(texts):
            raise Error(f"Line {line} of {path} has no text. Mend or remove that line.")
        rows.append(Row(line, texts, cells[header.index("label")] if "label" in header else None))
    return rows


def _records(content: str, path: Path) -> list[tuple[int, list[str]]]:
    """Return the number and cells of each line that is not blank."""
    header = content.lstrip().partition("\n")[0]
    delimiter = max(_TABLES[path.suffix.lower()], key=header.count)
    if delimiter == "\t":
        lines = enumerate(content.split("\n"), start=1)
        records = [(number, list(map(_unquoted, line.split("\t")))) for number, line in lines]
    else:
        reader = csv.reader(io.StringIO(content), delimiter=delimiter, strict=True)
        with wrap_errors(f"Could not read {path} as a table", "Check its quotes."):
            records = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(number, cells) for number, cells in records if any(cells)]


def _unquoted(cell: str) -> str:
    # Spreadsheets quote whole cells, but GLUE's files hold bare quotes that `csv` would pair up.
    quoted = re.fullmatch(r'"((?:[^"]|"")*+)"', cell.strip())
    return (quoted[1].replace('""', '"') if quoted else cell).strip()
