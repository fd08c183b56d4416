"""What a model wants of its data, and labels as people write them brought to its class numbers."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from wlra_compress.errors import Error
from wlra_compress.tasks.preprocessing import Preprocessing
from wlra_compress.tasks.tabular.cells import is_blank, is_number, key, loose_key
from wlra_compress.tasks.tabular.column import Column
from wlra_compress.tasks.tabular.columns import NO_LABEL
from wlra_compress.tasks.tabular.table import Choices, Table

MAX_CLASSES = 1_000_000

_LARGEST = 3e38


@dataclass(frozen=True)
class Classes:
    """What is known of a model's classes."""

    count: int | None = None
    names: Sequence[str] = ()
    """The class names, in the order of the model's outputs."""
    aliases: Mapping[str, int] = field(default_factory=dict)

    def numbered(self, labels: Collection[str], decimal: str = ".") -> dict[str, int]:
        """Give each label its class number. Those that are none of the model's are left out."""
        _check_count(labels, "The data")
        # Loose spellings are matched only where that merges no two labels, and no two names.
        are_apart = (
            len({key(x, decimal) for x in each}) == len({loose_key(x, decimal) for x in each})
            for each in (labels, self.names)
        )
        key_of = loose_key if all(are_apart) else key
        keys = {label: key_of(label, decimal) for label in labels}
        found = self._numbered(set(keys.values()), key_of)
        return {label: found[each] for label, each in keys.items() if each in found}

    def fit(self, column: Column) -> bool:
        """Tell whether `column` has few values, each of which is one of the classes."""
        labels = column.classes
        return bool(labels) and len(self.numbered(labels, column.decimal)) == len(labels)

    def names_for(self, numbers: Mapping[str, int]) -> list[str]:
        """Return the model's class names, or else each class's first label in `numbers`."""
        names = {number: label for label, number in reversed([*numbers.items()])}
        whole = set(names) == set(range(self.count or len(names)))
        telling = any(
            not is_number(label) or key(label) != number for number, label in names.items()
        )
        alike = len({key(label) for label in numbers}) == len(names)
        if self.has_names or not (whole and telling and alike):
            return [*self.names]
        return [names[number] for number in sorted(names)]

    @property
    def has_names(self) -> bool:
        return any(not re.fullmatch(r"LABEL_\d+", name) for name in self.names)

    def _numbered(
        self, keys: set[str | float], key_of: Callable[[str], str | float]
    ) -> dict[str | float, int]:
        """Try the model's names, their prefixes, numbers from 0, sorted order, and from 1."""
        parts = {key_of(part): n for n, name in enumerate(self.names) for part in name.split(",")}
        named = parts | {key_of(name): n for name, n in self.aliases.items()}
        named |= {key_of(name): number for number, name in enumerate(self.names)}
        if keys <= named.keys():
            return named
        if any(isinstance(name, float) for name in named):
            # The names are numbers, so another number is no place among the outputs.
            return named
        count = self.count or len(keys)
        in_order = sorted(keys, key=lambda each: (isinstance(each, str), each))
        sorts = len(keys) == count and not self.has_names
        short = [key for key in keys - named.keys() if isinstance(key, str) and len(key) > 2]
        if named and len(short) <= count:
            for start in short:
                matches = {n for name, n in named.items() if str(name).startswith(start)}
                # A name that is among the labels has no short form there too.
                if len(matches) == 1 and matches.isdisjoint(map(named.get, keys)):
                    named[start] = matches.pop()
        plain = named | {float(number): number for number in range(count)}
        if keys <= plain.keys():
            return plain
        if sorts or (len(keys) == count and all(isinstance(key, float) for key in keys)):
            return {key: number for number, key in enumerate(in_order)}
        if count in keys and keys <= set(range(1, count + 1)):
            return {float(number + 1): number for number in range(count)}
        return plain


def _check_count(labels: Collection[str], source: object) -> None:
    if len(labels) > MAX_CLASSES:
        raise Error(
            f"{source} has {len(labels):,} different labels, over the limit of {MAX_CLASSES:,} "
            "classes. Check that they are labels, and merge the rare ones."
        )


def missing_labels(table: Table, label: Column, classes: Classes, choices: Choices) -> set[str]:
    """Return the cells that stand for no label. Stop at one that could as well be a class."""
    if choices.missing_labels:
        return {"", *choices.missing_labels}
    cells = set(label)
    if not label.numeric:
        _check_count(cells, f"The column {label.name!r} of {table.path}")
    missing = {cell for cell in cells if not (label.is_given(cell) or cell in classes.names)}
    if classes.count is not None and len(cells - missing) >= classes.count:
        return missing
    # Among numbers NA is no class, but None or a dash may be, if they are few.
    doubtful = {c for c in missing if not label.numeric or (label.classes and not is_blank(c))}
    if (doubtful := doubtful - {""}) and not classes.has_names:
        row, cell = next(pair for pair in enumerate(label) if pair[1] in doubtful)
        raise Error(
            f"{table.where(row)} has the label {cell!r} in {label.name!r}. Pass "
            f"`missing_labels={','.join(sorted(doubtful))}` to leave such rows out, or "
            "`missing_labels=empty` if it is a class."
        )
    return missing


def class_numbers(
    table: Table, label: Column, classes: Classes, missing: Collection[str]
) -> dict[str, int]:
    """Number the labels that are given, commonest first, or refuse one that is no class."""
    given = {cell: None for cell, _ in Counter(label).most_common() if cell not in missing}
    numbers = classes.numbered(given, label.decimal)
    if unknown := given.keys() - numbers.keys():
        row, cell = next(pair for pair in enumerate(label) if pair[1] in unknown)
        allowed = f"a number from 0 to {(classes.count or 1) - 1}"
        if classes.names:
            allowed += f", or one of the model's names: {', '.join(classes.names):.200}"
        raise Error(
            f"{table.where(row)} has the label {cell!r:.80} in {label.name!r}. "
            f"Use {allowed}. {table.how_to_drop(row)} To use no labels, pass "
            f"`label_column={NO_LABEL}`."
        )
    return numbers


def real_numbers(
    table: Table, column: Column, missing: bool = False, absent: Collection[str] = ()
) -> NDArray[np.float64]:
    """Return the values of `column`, or refuse the first cell that is no number.

    If values may be `missing`, they are NaN, and so are the cells in `absent`.
    """
    table.check_decimal(column)
    values = column.values()
    if absent:
        values[[cell in absent for cell in column]] = np.nan
    if (wrong := abs(values) > _LARGEST if missing else ~(abs(values) <= _LARGEST)).any():
        cell = column.cell(row := int(wrong.argmax()))
        raise Error(
            f"{table.where(row)} has {f'{cell!r:.80}' if cell else 'nothing'} in the column "
            f"{column.name!r}, which needs a number. {table.how_to_drop(row)}"
        )
    return values


def describe_unlabelled(table: Table, label: Column, rows: Sequence[int]) -> list[str]:
    """Say which `rows` are left out, since their label is missing."""
    if not rows:
        return []
    cell = label.cell(rows[0])
    return [
        f"{len(rows):,} row{'s have' if len(rows) > 1 else ' has'} no label, and "
        f"{'are' if len(rows) > 1 else 'is'} left out. The first is line {table.lines[rows[0]]}, "
        f"with {repr(cell) if cell else 'nothing'}."
    ]


def describe_classes(numbers: Mapping[str, int], decimal: str = ".") -> list[str]:
    """Show the numbering, unless each label is its own number."""
    if all(key(label, decimal) == number for label, number in numbers.items()):
        return []
    pairs = [
        f"{label:.40} = {numbers[label]}" for label in sorted(numbers, key=numbers.__getitem__)
    ]
    return [f"Classes: {', '.join(pairs[:12])}{' ...' if len(pairs) > 12 else ''}"]


@dataclass(frozen=True)
class Request:
    """What the user's flags and the model ask of a reader of data."""

    choices: Choices = field(default_factory=Choices)
    known: Preprocessing = field(default_factory=Preprocessing)
    """The preprocessing that is saved with the model, if any."""
    classes: Classes = field(default_factory=Classes)
    trained: bool = False
    """Whether the model exists. A new one gets standardized features, and takes any width."""
    width: int | None = None
    """The inputs of the model's first layer, if that is linear."""
    channels: int | None = None
    """The input channels of the model's first layer, if that is a convolution."""
    image_size: int | None = None
