"""Which columns of a table of examples are its text and its label."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

from wlra_compress.errors import Error, suggest
from wlra_compress.tasks.tabular.column import FIRSTS, LABELS, TEXTS, Column, bare_name, listed
from wlra_compress.tasks.tabular.table import Choices, Table

NO_LABEL = "none"

_MAYBE_LABELS = {"y", "rating", "stars", "score", "polarity", "output", "species", "diagnosis"}
_SECONDS = {"sentence", "text", "passage", "context", "answer", "document", "hypothesis"}


class Columns(Table):
    """A table whose columns are found by their names and their roles."""

    @classmethod
    def of(cls, table: Table) -> "Columns":
        unnamed = (
            [] if table.has_header else ["It has no header, so its columns are numbered from 1."]
        )
        return replace(cls(**vars(table)), notes=table.notes + unnamed)

    def find(self, name: str | None) -> list[Column]:
        found = [] if name is None else self._by_name.get(bare_name(name), [])
        return [column for column in found if column.name == name] or found

    @cached_property
    def _by_name(self) -> dict[str, list[Column]]:
        found: dict[str, list[Column]] = {}
        for column in self.every:
            found.setdefault(bare_name(column.name), []).append(column)
        return found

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
        named = [c for c in free if not (TEXTS | FIRSTS | _SECONDS).isdisjoint(c.words)]
        pairs = [[a, b] for a in named for b in named if _is_pair(a, b)]
        usual = [c for c in named if c.words in (["text"], ["sentence"])]
        prose = [column for column in free if column.is_prose]
        halves = [c for c in named if c.words[0] in ("text", "sentence") and c.is_prose]
        if len(halves) == 2 and not (usual or pairs):
            return halves
        if len(pairs) == 1:
            return pairs[0]
        filled = [column for column in free if not column.is_empty]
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
        others = set(taken)
        free = [column for column in self.every if column not in others and not column.is_id]
        found = (
            [column for column in free if column.words == ["label"]]
            or [column for column in free if LABELS.issuperset(column.words or [""])]
            or [column for column in free if column.is_label and may_be(column)]
            or [c for c in free if c.name.lower() in _MAYBE_LABELS and may_be(c)]
            or [c for c in free if (c.is_label or c.name.lower() in _MAYBE_LABELS) and c.is_empty]
        )
        if not found and (found := [c for c in free if may_be(c) and not c.counts_rows]):
            # An empty column at an end may be where the labels belong.
            ends = [] if free[-1] in found else [free[0], free[-1]]
            found += [column for column in ends if column.is_empty]
        if len(found) > 1:
            self.refuse_label(found)
        return found[0] if found else None

    def refuse_label(self, columns: Sequence[Column]) -> NoReturn:
        fix = f"`label_column={columns[-1].name}`, or `label_column={NO_LABEL}`"
        self._refuse_ambiguity("the label", columns, fix)

    def _refuse_ambiguity(self, role: str, columns: Sequence[Column], fix: str) -> NoReturn:
        either = listed(columns[:-1]) + f" or {columns[-1].name!r}"
        raise Error(f"In {self.path}, {role} could be {either}. Say which, as in {fix}.")

    def summary(
        self,
        inputs: str,
        taken: Sequence[Column],
        label: Column | None,
        why_not: Callable[[Column], str],
    ) -> list[str]:
        """Say what was taken for what, and why each other column was not."""
        line = f"{len(self.lines):,} rows. {inputs}: {listed(taken)}."
        line += f" Label: {label.name!r}." if label else " No label."
        used, reasons = {*taken, label}, dict[str, list[Column]]()
        for column in (column for column in self.every if column not in used):
            reason = "IDs" if column.is_id else "empty" if column.is_empty else why_not(column)
            reasons.setdefault(reason, []).append(column)
        left_out = [f"Left out: {listed(each)} ({reason})." for reason, each in reasons.items()]
        return [line, *left_out, *self.notes]


def _is_pair(first: Column, second: Column) -> bool:
    if len(first.words) == len(second.words) == 1:
        return first.words[0] in FIRSTS and second.words[0] in _SECONDS
    ends = first.words[-1], second.words[-1]
    if first.words == ["text"] and second.words == ["text", "pair"]:
        return True
    numbered = ends in (("0", "1"), ("1", "2"), ("a", "b"), ("left", "right"), ("one", "two"))
    return numbered and first.words[:-1] == second.words[:-1]
