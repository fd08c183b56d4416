"""The columns of a table as a model's inputs: standardized numbers, and one-hot categories."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.tasks.labels import real_numbers
from wlra_compress.tasks.preprocessing import Feature
from wlra_compress.tasks.tabular.column import Column, listed
from wlra_compress.tasks.tabular.table import MAX_CELLS, Table
from wlra_compress.text import counted

MOST_CATEGORIES = 50
MOST_NAMED_CATEGORIES = 1000
"""For a column that the user names."""

Indices = NDArray[np.int64]


def described(table: Table, column: Column) -> Feature:
    """Describe a column for a new model, but for its scale, which `encoded` finds."""
    if column.numeric:
        return Feature(name=column.name, fills=True)
    if (categories := column.categories(MOST_NAMED_CATEGORIES)) is None:
        raise Error(
            f"The column {column.name!r} of {table.path} is over the limit of "
            f"{MOST_NAMED_CATEGORIES:,} categories. Leave it out of `feature_columns`, or "
            "merge its rare ones."
        )
    in_order = sorted(categories.values(), key=lambda name: str(column.key_of(name)))
    return Feature(name=column.name, categories=in_order)


class EncodedColumns(NamedTuple):
    inputs: Tensor
    features: list[Feature]
    notes: list[str]


def encoded(
    table: Table,
    columns: Sequence[Column],
    features: Sequence[Feature],
    rows: Indices,
    wanted: int | None,
    fitted: int = 0,
) -> EncodedColumns:
    """Encode `rows` for a model that takes `wanted` inputs. The first `fitted` rows standardize."""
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
    return EncodedColumns(torch.from_numpy(inputs), scaled, notes)


def _standardized(feature: Feature, values: NDArray[np.float64]) -> Feature:
    if not len(values := values[~np.isnan(values)]):
        return feature
    # The deviation of a constant column would be a rounding error.
    std = float(values.std()) if values.min() < values.max() else 0.0
    return feature.model_copy(update={"mean": float(values.mean()), "std": std or 1.0})


def _places(column: Column, feature: Feature, notes: list[str]) -> Indices:
    """Number each cell's category. One that the model has not seen gets -1, and a note."""
    exact = {name: place for place, name in enumerate(feature.categories)}
    by_key = {column.key_of(name): place for name, place in exact.items()}
    counts = Counter(column.cells)
    places = {cell: exact.get(cell, by_key.get(column.key_of(cell), -1)) for cell in counts}
    if unseen := [cell for cell, _ in counts.most_common() if places[cell] < 0]:
        shown = ", ".join(f"{cell!r:.40}" if cell else "nothing" for cell in unseen[:5])
        more = " and more" if len(unseen) > 5 else ""
        total = sum(counts[cell] for cell in unseen)
        notes.append(
            f"In {counted(total, 'row')}, {column.name!r} has what training never saw: "
            f"{shown}{more}. That counts as none of its categories."
        )
    return np.fromiter(map(places.__getitem__, column.cells), np.int64, len(column.cells))
