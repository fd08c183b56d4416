"""The columns of a table of examples, and which of them are text, features and the label."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NoReturn

from wlra_compress.errors import Error, suggest
from wlra_compress.recipe.tabular.cells import is_missing, number, value
from wlra_compress.recipe.tabular.delimited import Record
from wlra_compress.recipe.tabular.records import Table

NO_LABEL = "none"

_IDS = {"id", "ids", "idx", "index", "uid", "uuid", "guid", "url", "unnamed", "timestamp"}
_LABELS = {"label", "labels", "target", "targets", "class", "sentiment", "category", "outcome"}
_MAYBE_LABELS = {"y", "rating", "stars", "score", "polarity", "output", "species", "diagnosis"}
_TEXTS = {"text", "sentence", "phrase", "review", "comment", "tweet", "content", "body", "message"}
_TEXTS |= {"document", "title", "article", "prompt", "input", "source", "utterance", "headline"}
_FIRSTS = {"question", "query", "premise"}
_SECONDS = {"sentence", "text", "passage", "context", "answer", "document", "hypothesis"}
_FEW_CLASSES = 20


@dataclass(frozen=True)
class Choices:
    """What the user says of a table. None leaves it to names and content."""

    text_columns: Sequence[str] | None = None
    feature_columns: Sequence[str] | None = None
    label_column: str | None = None
    header: bool | None = None
    encoding: str | None = None


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: Sequence[str]
    decimal: str

    @cached_property
    def words(self) -> list[str]:
        """The parts of the name, as in sentence and id for SentenceId."""
        return [w.lower() for w in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", self.name)]

    @cached_property
    def values(self) -> list[float | None]:
        return [value(cell, self.decimal) for cell in self.cells]

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if not is_missing(cell)]

    @cached_property
    def numeric(self) -> bool:
        """Whether most of its cells are numbers."""
        return 2 * self.values.count(None) < len(self.filled)

    @cached_property
    def is_id(self) -> bool:
        name = self.name.lower()
        if name in ("", "#") or name.startswith("__index") or self.words[:1] == ["unnamed"]:
            return True
        named = name in ("row", "no", "nr") or not _IDS.isdisjoint(self.words[-1:])
        # An index may also be a measure, as a refractive index is, and NO is a gas.
        fractions = (value is not None and value % 1 > 0 for value in self.values)
        return named and not (any(fractions) or self.is_label)

    @property
    def counts_rows(self) -> bool:
        steps = (a is not None and b == a + 1 for a, b in pairwise(self.values))
        return len(self.cells) > 3 and self.values[0] in (0, 1) and all(steps)

    @property
    def is_label(self) -> bool:
        named = not _LABELS.isdisjoint(self.words)
        return named and not (self.words[0] in _TEXTS and self.is_prose)

    @cached_property
    def is_prose(self) -> bool:
        long = sum(" " in cell or (len(cell) > 5 and not cell.isascii()) for cell in self.filled)
        has_letters = sum(bool(re.search(r"[^\W\d]{3}", cell)) for cell in self.filled)
        return 2 * min(long, has_letters) > len(self.cells)

    @cached_property
    def has_classes(self) -> bool:
        whole = all(x is None or math.isnan(x) or x.is_integer() for x in self.values)
        return whole and 1 < len(set(self.filled)) <= min(_FEW_CLASSES, len(self.filled) - 1)


@dataclass(frozen=True)
class Columns:
    path: Path
    lines: list[int]
    every: list[Column]
    notes: list[str]

    @classmethod
    def of(cls, table: Table, header: bool | None = None) -> "Columns":
        names, records, notes = split_header(table, header)
        records = [record for record in records if any(record.cells)]
        if names is None:
            names = [str(place + 1) for place in range(len(records[0].cells))]
            notes.append("It has no header, so its columns are numbered from 1.")
        if not records:
            raise Error(f"{table.path} has a header and no rows. Pass a file with examples in it.")
        cells = zip(names, zip(*(record.cells for record in records), strict=True), strict=True)
        every = [Column(name, column, table.decimal) for name, column in cells]
        return cls(table.path, [record.line for record in records], every, notes)

    def find(self, name: str | None) -> list[Column]:
        if name is None:
            return []
        exact = [column for column in self.every if column.name == name]
        return exact or [c for c in self.every if c.name.lower() == name.strip().lower()]

    def named(self, name: str, option: str) -> Column:
        if len(found := self.find(name)) == 1:
            return found[0]
        names = [column.name for column in self.every]
        count = "several columns" if found else "no column"
        raise Error(
            f"`{option}={name!r}` names {count} of {self.path}."
            f"{'' if found else suggest(name, names)} Its columns are {listed(self.every)}."
        )

    def texts(self, choices: Choices) -> list[Column]:
        """Pick one text column, or a pair."""
        if choices.text_columns:
            if len(choices.text_columns) > 2:
                raise Error(
                    f"`text_columns={','.join(choices.text_columns)}` names over two. Pass a pair."
                )
            return [self.named(name, "text_columns") for name in choices.text_columns]
        free = [c for c in self.every if not (c.numeric or c.is_id or c.is_label)]
        free = [c for c in free if c not in self.find(choices.label_column or None)]
        named = [c for c in free if not (_TEXTS | _FIRSTS | _SECONDS).isdisjoint(c.words)]
        pairs = [[a, b] for a in named for b in named if _is_pair(a, b)]
        usual = [c for c in named if c.words in (["text"], ["sentence"])]
        prose = [column for column in free if column.is_prose]
        halves = [c for c in named if c.words[0] in ("text", "sentence") and c.is_prose]
        if len(halves) == 2 and not (usual or pairs):
            return halves
        if len(pairs) == 1:
            return pairs[0]
        filled = [column for column in free if column.filled]
        found = usual or [c for c in named if c.is_prose] or prose or named or filled
        if not found:
            raise Error(
                f"{self.path} has no column of text: its columns are {listed(self.every)}. "
                "Name one with `text_columns=NAME`. A table of features is data for an MLP."
            )
        if len(found) > 1:
            first, second = (column.name for column in found[:2])
            fix = f"`text_columns={first}`, or `text_columns={first},{second}` for a pair"
            self._refuse_ambiguity("the text", found, fix)
        return found

    def label(
        self, choices: Choices, taken: Sequence[Column], may_be: Callable[[Column], bool]
    ) -> Column | None:
        """Pick the label by its name, or else as the one column that `may_be` it."""
        if (name := choices.label_column) is not None:
            absent = name.lower() == NO_LABEL and not self.find(name)
            return None if absent else self.named(name, "label_column")
        free = [column for column in self.every if column not in taken and not column.is_id]
        found = (
            [column for column in free if column.words == ["label"]]
            or [column for column in free if _LABELS.issuperset(column.words or [""])]
            or [column for column in free if column.is_label and may_be(column)]
            or [c for c in free if c.name.lower() in _MAYBE_LABELS and may_be(c)]
            or [column for column in free if may_be(column) and not column.counts_rows]
        )
        if len(found) > 1:
            self.refuse_label(found)
        return found[0] if found else None

    def refuse_label(self, columns: Sequence[Column]) -> NoReturn:
        fix = f"`label_column={columns[-1].name}`, or `label_column={NO_LABEL}`"
        self._refuse_ambiguity("the label", columns, fix)

    def _refuse_ambiguity(self, role: str, columns: Sequence[Column], fix: str) -> NoReturn:
        either = listed(columns[:-1]) + f" or {columns[-1].name!r}"
        raise Error(f"In {self.path}, {role} could be {either}. Say which, as in {fix}.")

    def summary(self, inputs: str, taken: Sequence[Column], label: Column | None) -> list[str]:
        """Say what was taken for what."""
        rest = [column for column in self.every if column not in (*taken, label)]
        line = f"{len(self.lines):,} rows. {inputs}: {listed(taken)}."
        line += f" Label: {label.name!r}." if label else " No label."
        return [line + (f" Left out: {listed(rest)}." if rest else ""), *self.notes]


def listed(columns: Sequence[Column]) -> str:
    names = [f"{column.name!r:.40}" for column in columns]
    if len(names) > 12:
        return f"{', '.join(names[:3])} ... {names[-1]} ({len(names):,} in all)"
    return ", ".join(names)


def has_known_names(cells: Sequence[str]) -> bool:
    """Tell whether a row reads as the header of a table of examples."""
    words = [Column(cell, (), ".").words for cell in cells]
    known = _TEXTS | _FIRSTS | _LABELS
    exact = any(
        name and name[0] in known and len(name) <= 1 + (len(name[-1]) == 1) for name in words
    )
    return exact and all(len(cell.split()) <= 4 for cell in cells)


def split_header(
    table: Table, header: bool | None
) -> tuple[list[str] | None, list[Record], list[str]]:
    """Return the names of the columns if there are any, the rows of values, and notes."""
    records, notes = table.records, [*table.notes]
    if not (table.named or (_has_header(table) if header is None else header)):
        return None, records, notes
    start = next(place for place, record in enumerate(records) if any(record.cells))
    names, records = records[start].cells, records[start + 1 :]
    # Files that were joined have their header again.
    numbered = Column("", names, table.decimal).numeric
    records = [record for record in records if record.cells != names or numbered]
    if _are_units(records, table):
        notes.append(f"Line {records.pop(0).line} holds units, and is left out.")
    return names, records, notes


def _has_header(table: Table) -> bool:
    first, *rest = (cells for _, cells in table.records[:200] if any(cells))
    numbers = [[number(cell, table.decimal) for cell in cells] for cells in (first, *rest)]
    top = numbers[0]
    has_numbers = [any(x is not None and x == x for x in row) for row in numbers[:2]]
    if has_known_names(first):
        return True
    if not has_numbers[0]:
        below = zip(first, zip(*rest, strict=True), strict=False)
        unique = all(len(name.split()) <= 4 and (not name or name not in c) for name, c in below)
        return unique or any(has_numbers)
    columns = zip(top, zip(*numbers[1:4], strict=True), strict=False)
    if any(cell is None and None not in column for cell, column in columns):
        return True
    # Years, or the numbers that pandas gives to columns.
    steps = [cell for cell in top[1:] if cell is not None and cell.is_integer()]
    counts_up = len(steps) == len(top) - 1 > 1 and all(b - a == 1 for a, b in pairwise(steps))
    return counts_up and (top[0] is None or not first[0] or (top[0], steps[0]) == (0, 1))


def _are_units(records: Sequence[Record], table: Table) -> bool:
    """Tell a first row of short words and no number, with a word or a dash above a number."""
    if len(records) < 2:
        return False
    first, second = (Column("", record.cells, table.decimal) for record in records[:2])
    if first.values.count(None) < len(first.filled) or any(len(c.split()) > 2 for c in first.cells):
        return False
    cells = zip(first.cells, first.values, second.values, strict=True)
    return any((word is None or c == "-") and x is not None and x == x for c, word, x in cells)


def _is_pair(first: Column, second: Column) -> bool:
    if len(first.words) == len(second.words) == 1:
        return first.words[0] in _FIRSTS and second.words[0] in _SECONDS
    ends = first.words[-1], second.words[-1]
    if first.words == ["text"] and second.words == ["text", "pair"]:
        return True
    numbered = ends in (("0", "1"), ("1", "2"), ("a", "b"), ("left", "right"), ("one", "two"))
    return numbered and first.words[:-1] == second.words[:-1]
