"""What a model wants of its data, and labels as people write them brought to its class numbers."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from wlra_compress.errors import Error
from wlra_compress.tasks.preprocessing import Preprocessing
from wlra_compress.tasks.tabular.cells import key as _key
from wlra_compress.tasks.tabular.cells import number as _number
from wlra_compress.tasks.tabular.column import Column
from wlra_compress.tasks.tabular.columns import NO_LABEL, Choices
from wlra_compress.tasks.tabular.table import Table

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
        keys = {label: _key(label, decimal) for label in labels}
        found = self._numbered(set(keys.values()))
        return {label: found[key] for label, key in keys.items() if key in found}

    def fit(self, column: Column) -> bool:
        """Tell whether `column` has few values, each of which is one of the classes."""
        labels = column.classes
        return bool(labels) and len(self.numbered(labels, column.decimal)) == len(labels)

    def names_for(self, numbers: Mapping[str, int]) -> list[str]:
        """Return the model's class names, or else each class's first label in `numbers`."""
        names = {number: label for label, number in reversed([*numbers.items()])}
        whole = set(names) == set(range(self.count or len(names)))
        telling = any(_number(label, ".") != number for number, label in names.items())
        alike = len({_key(label) for label in numbers}) == len(names)
        if self._own_names or not (whole and telling and alike):
            return [*self.names]
        return [names[number] for number in sorted(names)]

    @property
    def _own_names(self) -> bool:
        return any(not re.fullmatch(r"LABEL_\d+", name) for name in self.names)

    def _numbered(self, keys: set[str | float]) -> dict[str | float, int]:
        """Try the model's names, their prefixes, numbers from 0, sorted order, and from 1."""
        parts = {_key(part): n for n, name in enumerate(self.names) for part in name.split(",")}
        named = parts | {_key(name): n for name, n in self.aliases.items()}
        named |= {_key(name): number for number, name in enumerate(self.names)}
        if keys <= named.keys():
            return named
        if any(isinstance(name, float) for name in named):
            # The names are numbers, so another number is no place among the outputs.
            return named
        count = self.count or len(keys)
        in_order = sorted(keys, key=lambda key: (isinstance(key, str), key))
        sorts = len(keys) == count and not self._own_names
        short = [key for key in keys - named.keys() if isinstance(key, str) and len(key) > 2]
        if len(short) <= count:
            for key in short:
                matches = {n for name, n in named.items() if str(name).startswith(key)}
                if len(matches) == 1:
                    named[key] = matches.pop()
        plain = named | {float(number): number for number in range(count)}
        if keys <= plain.keys():
            return plain
        if sorts or (len(keys) == count and all(isinstance(key, float) for key in keys)):
            return {key: number for number, key in enumerate(in_order)}
        if count in keys and keys <= set(range(1, count + 1)):
            return {float(number + 1): number for number in range(count)}
        return plain


def class_numbers(table: Table, label: Column, classes: Classes) -> dict[str, int]:
    """Number the labels that are given, commonest first, or refuse one that is no class."""
    cells = (cell for cell, _ in Counter(label.cells).most_common())
    given = {cell: None for cell in cells if label.is_given(cell) or cell in classes.names}
    numbers = classes.numbered(given, label.decimal)
    if unknown := given.keys() - numbers.keys():
        row, cell = next(pair for pair in enumerate(label.cells) if pair[1] in unknown)
        allowed = f"a number from 0 to {(classes.count or 1) - 1}"
        if classes.names:
            allowed += f", or one of the model's names: {', '.join(classes.names):.200}"
        raise Error(
            f"{table.where(row)} has the label {cell!r:.80} in {label.name!r}. "
            f"Use {allowed}. To use no labels, pass `label_column={NO_LABEL}`."
        )
    return numbers


def real_numbers(table: Table, column: Column, missing: bool = False) -> NDArray[np.float64]:
    """Return the values of `column`, or refuse the first cell that is no number."""
    values = column.values()
    if (wrong := abs(values) > _LARGEST if missing else ~(abs(values) <= _LARGEST)).any():
        cell = column.cells[row := int(wrong.argmax())]
        raise Error(
            f"{table.where(row)} has {f'{cell!r:.80}' if cell else 'nothing'} in the column "
            f"{column.name!r}, which needs a number. Mend or remove that line."
        )
    return values


def describe_unlabelled(table: Table, label: Column, rows: Sequence[int]) -> list[str]:
    """Say which `rows` are left out, since their label is missing."""
    if not rows:
        return []
    cell = next(islice(label.cells, rows[0], None))
    return [
        f"{len(rows):,} row{'s have' if len(rows) > 1 else ' has'} no label, and "
        f"{'are' if len(rows) > 1 else 'is'} left out. The first is line {table.lines[rows[0]]}, "
        f"with {repr(cell) if cell else 'nothing'}."
    ]


def describe_classes(numbers: Mapping[str, int], decimal: str = ".") -> list[str]:
    """Show the numbering, unless each label is its own number."""
    if all(_key(label, decimal) == number for label, number in numbers.items()):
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
