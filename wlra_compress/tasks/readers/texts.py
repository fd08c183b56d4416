"""The examples in a text file: its lines, or the rows of a table."""

import unicodedata
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

from wlra_compress.errors import Error
from wlra_compress.tasks.labels import Classes, describe_unlabelled, missing_labels
from wlra_compress.tasks.tabular import records
from wlra_compress.tasks.tabular.cells import is_number
from wlra_compress.tasks.tabular.column import Column, has_known_names
from wlra_compress.tasks.tabular.columns import Columns
from wlra_compress.tasks.tabular.delimited import SAMPLE, find_delimiter
from wlra_compress.tasks.tabular.objects import is_json
from wlra_compress.tasks.tabular.table import Choices, TableHints
from wlra_compress.tasks.text_files import open_text
from wlra_compress.text import counted

MAX_TEXT_BYTES = 2**26

_FIRST_LINES = 50


class Row(NamedTuple):
    line: int
    texts: tuple[str, ...]
    """One text, or a pair."""
    label: str | None = None


class Text(NamedTuple):
    rows: list[Row]
    running: str
    """All the text in one piece, for a language model."""
    notes: list[str]
    columns: Columns | None = None
    taken: tuple[Column, ...] = ()
    label: Column | None = None


def read_source(
    path: Path, choices: Choices, names: Collection[str] = (), predicts: bool = False
) -> Columns | Text:
    """Read a table, whose header may hold some of `names`, or else lines of prose."""
    hints = TableHints(choices, choices.text_columns or names, predicts=predicts)
    if table := records.read_binary_table(path, hints):
        return Columns.of(table)
    with open_text(path, MAX_TEXT_BYTES, choices.encoding) as file:
        start = file.read(SAMPLE)
        if records.is_table_name(path) or choices.text_columns or _looks_like_a_table(start):
            return Columns.of(records.parse_table(path, file, hints))
        content = unicodedata.normalize("NFC", start + file.read())
    if not content.strip():
        raise Error(f"{path} holds no text. Pass a file with examples in it.")
    lines = enumerate(map(str.strip, content.split("\n")), start=1)
    rows = [Row(number, (line,)) for number, line in lines if line]
    return Text(rows, content.strip(), [f"{len(rows):,} lines of plain text."])


def examples_of(
    source: Columns | Text,
    choices: Choices,
    may_label: Callable[[Column], bool],
    classes: Classes,
) -> Text:
    """Take the texts of a table, and as its label one of the columns that `may_label` allows.

    Rows with no text are left out, and so are those whose label is missing.
    """
    if isinstance(source, Text):
        return source
    taken = source.texts(choices)
    label = source.label(choices, taken, may_label)
    # GLUE's test files have -1 for every label.
    label = label if label and set(filter(label.is_given, label)) - {"-1"} else None
    missing = missing_labels(source, label, classes, choices) if label else set()
    rows, unlabelled, labels = [], [], list(label or ())
    for place, (line, *texts) in enumerate(zip(source.lines, *taken, strict=True)):
        if label and labels[place] in missing:
            unlabelled.append(place)
        elif any(texts):
            rows.append(Row(line, tuple(texts), labels[place] if label else None))
    if not rows:
        raise Error(f"{source.path} holds no text in {taken[0].name!r}. Check `text_columns`.")
    running = "\n".join(text for row in rows for text in row.texts).strip()
    notes = source.summary("Text", taken, label, lambda _: "neither the text nor the label")
    notes += describe_unlabelled(source, label, unlabelled) if label else []
    if empty := len(source.lines) - len(rows) - len(unlabelled):
        notes.append(f"Left out: {counted(empty, 'row')} with no text.")
    return Text(rows, running, notes, source, (*taken,), label)


def _looks_like_a_table(content: str) -> bool:
    """Prose has commas too, so a table needs a known name, or tabs and a column of numbers."""
    if is_json(content):
        return True
    lines = [line for line in content.split("\n")[:_FIRST_LINES] if line.strip()]
    if len(lines) < 2 or (delimiter := find_delimiter("\n".join(lines))) == " ":
        return False
    rows = [[cell.strip(' "\u00a0') for cell in line.split(delimiter)] for line in lines]
    if any(len(row) > 1 and has_known_names(row) for row in rows[:4]):
        return True
    ends = ([row[end] for row in rows[1:] if len(row) > 1] for end in (0, -1))
    numbered = (len(cells) == len(rows) - 1 and all(map(is_number, cells)) for cells in ends)
    return delimiter == "\t" and any(numbered)
