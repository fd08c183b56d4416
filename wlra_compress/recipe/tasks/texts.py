"""The examples in a text file: its lines, or the rows of a table with a header."""

import csv
import io
from pathlib import Path
from typing import NamedTuple

from wlra_compress.errors import Error, explained
from wlra_compress.recipe.text_files import read_text

MAX_TEXT_BYTES = 2**26

# GLUE's tab-separated files hold bare quotes.
_TABLES = {".csv": (",", csv.QUOTE_MINIMAL), ".tsv": ("\t", csv.QUOTE_NONE)}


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
    content = read_text(path, MAX_TEXT_BYTES)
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
    delimiter, quoting = _TABLES[path.suffix.lower()]
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, quoting=quoting, strict=True)
    with explained(f"Could not read {path} as a table", "Check its quotes."):
        records = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    records = [(line, cells) for line, cells in records if any(cells)]
    if not records:
        return []
    header = [name.strip('"').lower() for name in records[0][1]]
    columns = [i for i, name in enumerate(header) if name.startswith(("text", "sentence"))]
    if len(columns) not in (1, 2) or any(mark in name for name in header for mark in ";|\t,"):
        raise Error(
            f"The header of {path} is {header!r:.200}. It needs a column named text or sentence"
            f" (or two, such as text_a and text_b) and may have label, separated by {delimiter!r}."
        )
    rows = []
    for line, cells in records[1:]:
        if len(cells) != len(header):
            raise Error(
                f"Line {line} of {path} has {len(cells)} cells, but the header has {len(header)}."
                " Mend or remove that line."
            )
        label = cells[header.index("label")] if "label" in header else None
        rows.append(Row(line, tuple(cells[column] for column in columns), label))
    return rows
