"""A table of features, with or without a label, as data for an MLP."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.tasks.datasets.encoding import MOST_CATEGORIES, described, encoded
from wlra_compress.tasks.examples import TEST_SHARE, Dataset, Examples, no_labels, stratified_rows
from wlra_compress.tasks.labels import (
    Classes,
    Request,
    class_numbers,
    describe_classes,
    describe_unlabelled,
    real_numbers,
)
from wlra_compress.tasks.preprocessing import Feature, Preprocessing
from wlra_compress.tasks.tabular.column import Column, listed
from wlra_compress.tasks.tabular.columns import Columns
from wlra_compress.tasks.tabular.records import read_table
from wlra_compress.tasks.tabular.table import Layout

_FEW_VALUES = 20


def read_features(path: Path, request: Request) -> Dataset:
    choices, known = request.choices, request.known
    layout = Layout(choices.header, [feature.name for feature in known.features])
    columns = Columns.of(read_table(path, layout, choices.encoding))
    chosen, label = _roles(columns, request)
    rows, labels, names, notes = _labels(columns, label, request)
    train, test = stratified_rows(labels, TEST_SHARE)
    order, count = torch.cat([train, test]), len(train)
    if request.trained:
        features, fitted = _known_features(chosen, known), 0
    else:
        features, fitted = [described(columns, column) for column in chosen], count
    inputs, features, remarks = encoded(
        columns, chosen, features, rows[order].numpy(), request.width, fitted
    )
    if not request.trained:
        if any(feature.fills for feature in features):
            notes.append("Numbers are standardized by the training rows.")
        if words := [column for column in chosen if not column.numeric]:
            notes.append(f"One input stands for each category of {listed(words)}.")
    examples, name = Examples(inputs, labels[order]), label.name if label else known.label_column
    known = known.updated(features=features, label_column=name, class_names=names)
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
    inputs, _, notes = encoded(columns, chosen, features, rows, request.width)
    return inputs, [f"Features: {listed(chosen)}.", *columns.notes], notes


def _known_features(chosen: list[Column], known: Preprocessing) -> list[Feature]:
    """A model that remembers no columns gets them as they are."""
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
    if trained:
        return "words, and the model takes numbers"
    if (categories := column.categories(MOST_CATEGORIES)) is None:
        return f"more than {MOST_CATEGORIES} categories"
    return "too few rows for its categories" if 2 * len(categories) > len(column.cells) else ""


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
        labels = torch.from_numpy(real_numbers(columns, label, missing=True)).float()[:, None]
        given, names = ~labels[:, 0].isnan(), []
        notes = ["The label is a real number, so this is a regression."]
    else:
        classes = replace(classes, count=2) if classes.count == 1 else classes
        numbers = class_numbers(columns, label, classes)
        labels = torch.from_numpy(np.fromiter((numbers.get(c, -1) for c in label.cells), np.int64))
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
