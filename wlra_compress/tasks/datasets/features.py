"""A table as data for an MLP: standardized numbers, one-hot categories, and any label."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.tasks.examples import TEST_SHARE, Dataset, Examples, no_labels, stratified_rows
from wlra_compress.tasks.labels import (
    Classes,
    Request,
    class_numbers,
    describe_classes,
    describe_unlabelled,
    missing_labels,
    real_numbers,
)
from wlra_compress.tasks.preprocessing import Feature, Preprocessing
from wlra_compress.tasks.tabular.cells import is_blank, key, loose_key
from wlra_compress.tasks.tabular.column import Column, listed
from wlra_compress.tasks.tabular.columns import Columns
from wlra_compress.tasks.tabular.records import read_table
from wlra_compress.tasks.tabular.table import MAX_CELLS, Table, TableHints
from wlra_compress.text import counted

_FEW_VALUES, _MOST_CATEGORIES = 20, 50
_MOST_NAMED_CATEGORIES = 1000
"""The limit for a column that the user names."""


def hints_for(request: Request, predicts: bool = False) -> TableHints:
    choices, known = request.choices, request.known
    names = choices.feature_columns or [feature.name for feature in known.features]
    return TableHints(choices, names, known.decimal, predicts)


def read_features(path: Path, request: Request) -> Dataset:
    known, columns = request.known, Columns.of(read_table(path, hints_for(request)))
    chosen, label = _roles(columns, request)
    rows, labels, names, notes = _labels(columns, label, request)
    train, test = stratified_rows(labels, TEST_SHARE)
    order, count = torch.cat([train, test]), len(train)
    if request.trained:
        features, fitted = _known_features(chosen, known), 0
    else:
        features, fitted = [_described(columns, column) for column in chosen], count
    inputs, features, remarks = _encoded(
        columns, chosen, features, rows[order].numpy(), request.width, fitted
    )
    if not request.trained:
        if any(feature.fills for feature in features):
            notes.append("Numbers are standardized by the training rows.")
        if words := [column for column in chosen if not column.numeric]:
            notes.append(f"One input stands for each category of {listed(words)}.")
    examples, name = Examples(inputs, labels[order]), label.name if label else known.label_column
    known = known.updated(features=features, label_column=name, class_names=names)
    known = known.updated(decimal=columns.decimal)
    notes = (
        columns.summary("Features", chosen, label, partial(_why_left_out, request))
        + notes
        + remarks
    )
    splits = examples.take(slice(count)), examples.take(slice(count, None))
    return Dataset(*splits, inputs.shape[1:], known, notes)


def new_rows(columns: Columns, request: Request) -> tuple[Tensor, list[str], list[str]]:
    """Return the inputs for a table that needs no label, and notes on its columns and values."""
    features, given = request.known.features, request.choices.feature_columns
    if given:
        chosen = [columns.named(name, "feature_columns") for name in given]
    elif features:
        chosen = _remembered(columns, request.known)
    else:
        chosen = _roles(columns, request)[0]
    features, rows = _known_features(chosen, request.known), np.arange(len(columns.lines))
    inputs, _, notes = _encoded(columns, chosen, features, rows, request.width)
    return inputs, [f"Features: {listed(chosen)}.", *columns.notes], notes


def _known_features(chosen: list[Column], known: Preprocessing) -> list[Feature]:
    """Return the saved features, or unscaled ones if the model remembers no such columns."""
    fits = len(known.features) == len(chosen)
    return known.features if fits else [Feature(name=column.name) for column in chosen]


def _remembered(columns: Columns, known: Preprocessing) -> list[Column]:
    """Find the model's columns by name, or by place where the table or the model has no names."""
    names = [feature.name for feature in known.features]
    unnamed = not columns.has_header or all(
        name.isdigit() and not columns.find(name) for name in names
    )
    if unnamed and len(columns.every) == len(names):
        return columns.every
    if absent := [name for name in names if not columns.find(name)]:
        raise Error(
            f"{columns.path} lacks {', '.join(map(repr, absent)):.300}, which the model takes. Its "
            f"columns are {listed(columns.every)}. Add what is missing, or name all of the model's "
            "columns in its order with `feature_columns=A,B,C`."
        )
    # Columns that share a name go by their order.
    twins = {
        n: iter(columns.find(n)) for n, k in Counter(names).items() if k == len(columns.find(n))
    }
    return [next(twins[n]) if n in twins else columns.named(n, "feature_columns") for n in names]


def _reason_to_skip(column: Column, trained: bool) -> str:
    """Say why a column is no feature, unless the user names it."""
    if column.numeric:
        return ""
    if column.is_empty or column.has_dates:
        return "empty" if column.is_empty else "dates or times"
    if column.has_units and column.categories(_FEW_VALUES) is None:
        return "numbers with units, which must be removed"
    if trained:
        return "words, and the model takes numbers"
    if (categories := column.categories(_MOST_CATEGORIES)) is None:
        return f"more than {_MOST_CATEGORIES} categories"
    return "too few rows for its categories" if 2 * len(categories) > len(column) else ""


def _why_left_out(request: Request, column: Column) -> str:
    if request.choices.feature_columns:
        return "not among the named features"
    if reason := _reason_to_skip(column, request.trained and not request.known.features):
        return reason
    return "numbers of the rows" if column.counts_rows else "the model was not trained on it"


def _roles(columns: Columns, request: Request) -> tuple[list[Column], Column | None]:
    """Return the columns of features, and that of the label if there is one."""
    choices, known = request.choices, request.known
    if choices.label_column is None and columns.find(known.label_column or None):
        choices = replace(choices, label_column=known.label_column)
    if choices.feature_columns or any(columns.find(feature.name) for feature in known.features):
        named = [columns.named(name, "feature_columns") for name in choices.feature_columns or ()]
        chosen = named or _remembered(columns, known)
        return chosen, columns.label(choices, chosen, lambda c: _may_label(c, request.classes))

    found = [c for c in columns.every if not (c.is_id or _reason_to_skip(c, request.trained))]
    inputs = len([column for column in found if not column.is_label])
    if found and found[0] is columns.every[0] and found[0].counts_rows and inputs != request.width:
        found = found[1:]
    words = [c for c in columns.every if request.trained and not (c.numeric or c.is_id)]
    suspects = {column for column in words if column.has_classes} or set(columns.every)
    suspects -= set(found) if len(found) == request.width else set()

    label = columns.label(choices, [], lambda c: c in suspects and _may_label(c, request.classes))
    ends = list(dict.fromkeys(found[:1] + found[-1:]))
    spare = len(found) - 1 == request.width or not request.trained
    if label is None and choices.label_column is None and spare and len(ends) == 2:
        columns.refuse_label(ends)
    if not (chosen := [column for column in found if column is not label]):
        raise Error(
            f"{columns.path} has no column of numbers: its columns are {listed(columns.every)}. "
            "Text is data for a Hugging Face model, as in: wlra compress NAME --data FILE."
        )
    return chosen, label


def _may_label(column: Column, classes: Classes) -> bool:
    if column.numeric and (column.is_label or column.name.lower() == "y"):
        return True
    return not column.has_dates and classes.fit(column)


def _labels(
    columns: Columns, label: Column | None, request: Request
) -> tuple[Tensor, Tensor, list[str], list[str]]:
    """Return the rows that count, their labels, the names of the classes, and notes."""
    classes, count = request.classes, len(columns.lines)
    if label is None or label.is_empty:
        if label and not request.trained:
            raise Error(
                f"The label column {label.name!r} of {columns.path} is empty. Fill it in, or name "
                "another with `label_column=NAME`."
            )
        return torch.arange(count), no_labels(count), [*classes.names], []
    if _is_real(label, classes):
        absent = request.choices.missing_labels or ()
        labels = torch.from_numpy(real_numbers(columns, label, True, absent)).float()[:, None]
        given, names = ~labels[:, 0].isnan(), []
        notes = ["The label is a real number, so this is a regression."]
    else:
        classes = replace(classes, count=2) if classes.count == 1 else classes
        missing = missing_labels(columns, label, classes, request.choices)
        numbers = class_numbers(columns, label, classes, missing)
        labels = torch.from_numpy(np.fromiter((numbers.get(c, -1) for c in label), np.int64))
        given, names = labels >= 0, classes.names_for(numbers)
        if label.decimal == "," and label.numeric:
            names = [name.replace(",", ".") for name in names]
        notes = describe_classes(numbers, label.decimal)
    notes += describe_unlabelled(columns, label, (~given).nonzero()[:, 0].tolist())
    return given.nonzero()[:, 0], labels[given], names, notes


def _is_real(label: Column, classes: Classes) -> bool:
    if not label.numeric or classes.names:
        return False
    values = np.unique(label.values())
    values = values[np.isfinite(values)]
    fractions = bool((values % 1).any())
    if classes.count is not None:
        return classes.count == 1 and len(values) > (1 if fractions else 2)
    numbering = values[0] in (0, 1) and values[-1] - values[0] == len(values) - 1
    return fractions or (len(values) > _FEW_VALUES and not numbering)


def _described(table: Table, column: Column) -> Feature:
    """Describe a column for a new model, but for its scale, which `_encoded` finds."""
    if column.numeric:
        return Feature(name=column.name, fills=True)
    if (categories := column.categories(_MOST_NAMED_CATEGORIES)) is None:
        raise Error(
            f"The column {column.name!r} of {table.path} is over the limit of "
            f"{_MOST_NAMED_CATEGORIES:,} categories. Leave it out of `feature_columns`, or "
            "merge its rare ones."
        )
    in_order = sorted(categories.values(), key=lambda name: str(key(name, column.decimal)))
    return Feature(name=column.name, categories=in_order)


def _encoded(
    table: Table,
    columns: Sequence[Column],
    features: Sequence[Feature],
    rows: NDArray[np.int64],
    wanted: int | None,
    fitted: int = 0,
) -> tuple[Tensor, list[Feature], list[str]]:
    """Encode `rows` for a model that takes `wanted` inputs.

    The first `fitted` rows give the means and deviations. Also return the features with those, and
    notes.
    """
    widths = [len(feature.categories) or 1 for feature in features]
    if wanted not in (None, sum(widths)):
        raise Error(
            f"The model takes {wanted:,} inputs, but {table.path} has the features "
            f"{listed(columns)}. Name the right ones with `feature_columns=A,B,C`."
        )
    if len(rows) * sum(widths) > MAX_CELLS:
        raise Error(
            f"{table.path} gives {len(rows):,} rows of {sum(widths):,} inputs, over the limit of "
            f"{MAX_CELLS:,} values. Pass fewer rows, or fewer columns of categories."
        )
    inputs, scaled = np.zeros((len(rows), sum(widths)), np.float32), []
    notes, holes = list[str](), 0
    for column, feature, end in zip(columns, features, np.cumsum(widths), strict=True):
        if feature.categories:
            places = _places(column, feature, notes)[rows]
            seen = np.flatnonzero(places >= 0)
            inputs[seen, end - len(feature.categories) + places[seen]] = 1
        else:
            values = real_numbers(table, column, feature.fills)[rows]
            feature = _standardized(feature, values[:fitted])
            holes += int((absent := np.isnan(values)).sum())
            inputs[:, end - 1] = np.where(absent, 0, (values - feature.mean) / feature.std)
        scaled.append(feature)
    if holes:
        notes.append(
            f"{holes:,} missing number{'s count' if holes > 1 else ' counts'} as the mean."
        )
    return torch.from_numpy(inputs), scaled, notes


def _standardized(feature: Feature, values: NDArray[np.float64]) -> Feature:
    if not len(values := values[~np.isnan(values)]):
        return feature
    # The deviation of a constant column would be a rounding error.
    std = float(values.std()) if values.min() < values.max() else 0.0
    return feature.model_copy(update={"mean": float(values.mean()), "std": std or 1.0})


def _places(column: Column, feature: Feature, notes: list[str]) -> NDArray[np.int64]:
    """Number each cell's category. One that the model has not seen gets -1, and a note."""
    known = {name: place for place, name in enumerate(feature.categories)}
    strict = {key(name, column.decimal): place for name, place in known.items()}
    loose = {loose_key(name, column.decimal): place for name, place in known.items()}

    def place_of(cell: str) -> int:
        name = "" if is_blank(cell) and cell not in known else cell
        nearest = loose.get(loose_key(name, column.decimal), -1)
        return known.get(name, strict.get(key(name, column.decimal), nearest))

    counts = Counter(column)
    places = {cell: place_of(cell) for cell in counts}
    if unseen := [cell for cell, _ in counts.most_common() if places[cell] < 0]:
        shown = ", ".join(f"{cell!r:.40}" if cell else "nothing" for cell in unseen[:5])
        more = " and more" if len(unseen) > 5 else ""
        total = sum(counts[cell] for cell in unseen)
        notes.append(
            f"In {counted(total, 'row')}, {column.name!r} has what training never saw: "
            f"{shown}{more}. That counts as none of its categories."
        )
    return np.fromiter(map(places.__getitem__, column), np.int64, len(column))
