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
from wlra_compress.recipe.sheets import is_header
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
        if self.name.lower() in ("", "#", "row", "no", "nr") or self.name.startswith("__index"):
            return True
        named = not _IDS.isdisjoint(self.words[-1:]) or self.words[:1] == ["unnamed"]
        # An index may also be a measure, as a refractive index is.
        fractions = (own is not None and own % 1 > 0 for own in self.values)
        return named and not (any(fractions) or self.is_label)

    @property
    def counts_rows(self) -> bool:
        steps = (a is not None and b == a + 1 for a, b in pairwise(self.values))
        return len(self.cells) > 3 and self.values[0] in (0, 1) and all(steps)

    @property
    def is_label(self) -> bool:
        return not _LABELS.isdisjoint(self.words) and not (
            self.words[0] in _TEXTS and self.is_prose
        )

    @cached_property
    def is_prose(self) -> bool:
        long = sum(" " in cell or (len(cell) > 5 and not cell.isascii()) for cell in self.filled)
        has_letters = sum(bool(re.search(r"[^\W\d]{3}", cell)) for cell in self.filled)
        return 2 * min(long, has_letters) > len(self.cells)

    @cached_property
    def has_classes(self) -> bool:
        whole = all(own is None or math.isnan(own) or own.is_integer() for own in self.values)
        return whole and 1 < len(set(self.filled)) <= min(_FEW_CLASSES, len(self.filled) - 1)


@dataclass(frozen=True)
class Columns:
    path: Path
    lines: list[int]
    every: list[Column]
    notes: list[str]

    @classmethod
    def of(cls, table: Table, header: bool | None = None) -> "Columns":
        records, notes = [record for record in table.records if any(record.cells)], [*table.notes]
        if table.named or (_has_header(table) if header is None else header):
            names = records[0].cells
            # Files that were joined have their header again.
            records = [record for record in records if record.cells != names]
            if len(records) > 2 and _are_units(records, table.decimal):
                notes.append(f"Line {records.pop(0).line} holds units, and is left out.")
        else:
            names = [str(place + 1) for place in range(len(records[0].cells))]
            notes.append("It has no header, so its columns are numbered from 1.")
        if not records:
            raise Error(f"{table.path} has a header and no rows. Pass a file with examples in it.")
        cells = zip(names, zip(*(record.cells for record in records), strict=True), strict=True)
        every = [Column(name, own, table.decimal) for name, own in cells]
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
            f"{option}={name!r} names {count} of {self.path}."
            f"{'' if found else suggest(name, names)} Its columns are {listed(self.every)}."
        )

    def texts(self, choices: Choices) -> list[Column]:
        """Pick one text column, or a pair."""
        if choices.text_columns:
            if len(choices.text_columns) > 2:
                raise Error(
                    f"text_columns={','.join(choices.text_columns)} names over two. Pass a pair."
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
        found = (
            usual
            or [c for c in named if c.is_prose]
            or prose
            or named
            or [c for c in free if c.filled]
        )
        if not found:
            raise Error(
                f"{self.path} has no column of text: its columns are {listed(self.every)}. "
                "Name one with text_columns=NAME. A table of features is data for an MLP."
            )
        if len(found) > 1:
            first, second = (column.name for column in found[:2])
            self.doubt(
                "the text",
                found,
                f"text_columns={first}, or text_columns={first},{second} for a pair",
            )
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
            self.doubt(
                "the label", found, f"label_column={found[-1].name}, or label_column={NO_LABEL}"
            )
        return found[0] if found else None

    def doubt(self, role: str, columns: Sequence[Column], fix: str) -> NoReturn:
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
    exact = any(own and own[0] in known and len(own) <= 1 + (len(own[-1]) == 1) for own in words)
    return exact and all(len(cell.split()) <= 4 for cell in cells)


def _has_header(table: Table) -> bool:
    first, *rest = (cells for _, cells in table.records[:200] if any(cells))
    if has_known_names(first):
        return True
    numbers = [[number(cell, table.decimal) for cell in cells] for cells in (first, *rest)]
    if any(own is not None and not math.isnan(own) for own in numbers[0]):
        return is_header(first, numbers)
    below = zip(first, zip(*rest, strict=True), strict=False)
    return all(
        len(name.split()) <= 4 and (not name or name not in cells) for name, cells in below
    ) or any(own is not None and not math.isnan(own) for own in (numbers[1:] or [[]])[0])


def _are_units(records: Sequence[Record], decimal: str) -> bool:
    """Tell a first row with no number, above rows that have several."""
    counts = [
        sum(not is_missing(c) and value(c, decimal) is not None for c in r.cells)
        for r in records[:3]
    ]
    return counts[0] == 0 and min(counts[1:]) > 1


def _is_pair(first: Column, second: Column) -> bool:
    if len(first.words) == len(second.words) == 1:
        return first.words[0] in _FIRSTS and second.words[0] in _SECONDS
    ends = first.words[-1], second.words[-1]
    if first.words == ["text"] and second.words == ["text", "pair"]:
        return True
    numbered = ends in (("0", "1"), ("1", "2"), ("a", "b"), ("left", "right"), ("one", "two"))
    return numbered and first.words[:-1] == second.words[:-1]
