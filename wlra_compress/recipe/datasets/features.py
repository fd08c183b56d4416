"""A table of features, with or without a label, as data for an MLP."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.recipe.examples import TEST_SHARE, Dataset, Examples, no_labels, stratified_rows
from wlra_compress.recipe.labels import (
    Classes,
    Request,
    class_numbers,
    describe_classes,
    real_numbers,
)
from wlra_compress.recipe.preprocessing import Feature
from wlra_compress.recipe.tabular.columns import Column, Columns, listed
from wlra_compress.recipe.tabular.records import read_table

_MOST_CATEGORIES = 50
_FEW_VALUES = 20


def read_features(path: Path, request: Request) -> Dataset:
    choices, known = request.choices, request.known
    columns = Columns.of(read_table(path, choices.encoding), choices.header)
    chosen, label = _roles(columns, request)
    labels, names, notes = _labels(columns, label, request)
    train, test = stratified_rows(labels, TEST_SHARE)
    features = known.features
    if len(features) != len(chosen):
        features = [_feature(columns, c, None if request.trained else train) for c in chosen]
    inputs = torch.cat([_encoded(columns, *pair) for pair in zip(chosen, features, strict=True)], 1)
    if request.width not in (None, inputs.shape[1]):
        raise Error(
            f"The model takes {request.width:,} inputs, but {path} has the features "
            f"{listed(chosen)}. Name the right ones with `feature_columns=A,B,C`."
        )
    if not request.trained:
        holes = sum(len(c.cells) - len(c.filled) for c in chosen if c.numeric)
        filling = f", and {holes:,} missing ones count as the mean" if holes else ""
        notes.append(f"Numbers are standardized by the training rows{filling}.")
        if words := [column for column in chosen if not column.numeric]:
            notes.append(f"One input stands for each category of {listed(words)}.")
    examples, name = Examples(inputs, labels), label.name if label else known.label_column
    known = known.updated(features=features, label_column=name, class_names=names)
    notes = columns.summary("Features", chosen, label) + notes
    return Dataset(examples.take(train), examples.take(test), inputs.shape[1:], known, notes)


def _roles(columns: Columns, request: Request) -> tuple[list[Column], Column | None]:
    choices, known = request.choices, request.known
    if choices.label_column is None and columns.find(known.label_column or None):
        choices = replace(choices, label_column=known.label_column)
    names = choices.feature_columns or [feature.name for feature in known.features]
    if names and (choices.feature_columns or any(map(columns.find, names))):
        chosen = [columns.named(name, "feature_columns") for name in names]
        return chosen, columns.label(choices, chosen, lambda c: _may_label(c, request.classes))

    def usable(column: Column) -> bool:
        few = len(set(column.cells)) <= min(_MOST_CATEGORIES, len(column.cells) // 2)
        return not column.is_id and (column.numeric or (few and not request.trained))

    found = [column for column in columns.every if usable(column)]
    inputs = len([column for column in found if not column.is_label])
    if found and found[0] is columns.every[0] and found[0].counts_rows and inputs != request.width:
        found = found[1:]
    words = [c for c in columns.every if not (c.numeric or c.is_id) and c.has_classes]

    def may_be(column: Column) -> bool:
        if len(found) == request.width and column in found:
            return False
        suspects = words if request.trained and words else columns.every
        return column in suspects and _may_label(column, request.classes)

    label = columns.label(choices, [], may_be)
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
    return classes.fit(column)


def _labels(
    columns: Columns, label: Column | None, request: Request
) -> tuple[Tensor, list[str], list[str]]:
    """Return the labels, the names of the classes, and notes."""
    classes = request.classes
    if label is None or not label.filled:
        return no_labels(len(columns.lines)), [*classes.names], []
    if _is_real(label, classes):
        targets = torch.tensor(real_numbers(columns, label))[:, None]
        return targets, [], ["The label is a real number, so this is a regression."]
    classes = replace(classes, count=2) if classes.count == 1 else classes
    numbers = class_numbers(columns, label, classes)
    labels = torch.tensor([numbers[cell] for cell in label.cells])
    names = classes.names_for(numbers)
    if label.decimal == "," and label.numeric:
        names = [name.replace(",", ".") for name in names]
    return labels, names, describe_classes(numbers, label.decimal)


def _is_real(label: Column, classes: Classes) -> bool:
    values = {value for value in label.values if value is not None and value == value}
    if not label.numeric or classes.names:
        return False
    if classes.count is not None:
        return classes.count == 1 and len(values) > 2 - any(value % 1 for value in values)
    numbering = values in ({*range(len(values))}, {*range(1, len(values) + 1)})
    return any(value % 1 for value in values) or (len(values) > _FEW_VALUES and not numbering)


def _feature(columns: Columns, column: Column, train: Tensor | None) -> Feature:
    """Describe a column as it is, or standardized by the `train` rows."""
    if train is None:
        return Feature(name=column.name)
    if not column.numeric:
        return Feature(name=column.name, categories=sorted(set(column.cells)))
    values = _values(real_numbers(columns, column, missing=True))[train]
    values = values[~values.isnan()]
    mean, std = (float(values.mean()), float(values.std(correction=0))) if len(values) else (0, 0)
    return Feature(name=column.name, mean=mean, std=std or 1, fills=True)


def _encoded(columns: Columns, column: Column, feature: Feature) -> Tensor:
    if not feature.categories:
        values = _values(real_numbers(columns, column, feature.fills))
        return ((values - feature.mean) / feature.std).nan_to_num(0).float()[:, None]
    places = {category: place for place, category in enumerate(feature.categories)}
    for line, cell in zip(columns.lines, column.cells, strict=True):
        if cell not in places:
            raise Error(
                f"Line {line} of {columns.path} has {cell!r:.80} in the column {column.name!r}, "
                f"where the model knows {', '.join(places):.200}. Mend or remove that line."
            )
    return F.one_hot(torch.tensor([places[cell] for cell in column.cells]), len(places)).float()


def _values(numbers: Sequence[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64)
