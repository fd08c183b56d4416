"""The columns of a table as a model's inputs: standardized numbers, and one-hot categories."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.recipe.labels import real_numbers
from wlra_compress.recipe.preprocessing import Feature
from wlra_compress.recipe.tabular.column import Column, listed
from wlra_compress.recipe.tabular.table import MAX_CELLS, Table

MOST_CATEGORIES = 50
MOST_NAMED_CATEGORIES = 1000
"""For a column that the user names."""

Rows = NDArray[np.int64]


def described(table: Table, column: Column, train: Rows | None) -> Feature:
    """Describe a column as it is, or standardized by the `train` rows."""
    if train is None:
        return Feature(name=column.name)
    if not column.numeric:
        if (categories := column.categories(MOST_NAMED_CATEGORIES)) is None:
            raise Error(
                f"The column {column.name!r} of {table.path} is over the limit of "
                f"{MOST_NAMED_CATEGORIES:,} categories. Leave it out of `feature_columns`, or "
                "merge its rare ones."
            )
        in_order = sorted(categories.values(), key=lambda name: str(column.key_of(name)))
        return Feature(name=column.name, categories=in_order)
    values = real_numbers(table, column, missing=True)[train]
    values = values[~np.isnan(values)]
    mean, std = (float(values.mean()), float(values.std())) if len(values) else (0, 0)
    # The deviation of a constant column is a rounding error.
    return Feature(
        name=column.name, mean=mean, std=std if std > 1e-14 * abs(mean) else 1, fills=True
    )


def encoded(
    table: Table,
    columns: Sequence[Column],
    features: Sequence[Feature],
    rows: Rows,
    wanted: int | None,
) -> tuple[Tensor, list[str]]:
    """Return the (rows, inputs) of a model that takes `wanted` inputs, and notes."""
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
    inputs, notes, holes = np.zeros((len(rows), sum(widths)), np.float32), list[str](), 0
    for column, feature, end in zip(columns, features, np.cumsum(widths), strict=True):
        if feature.categories:
            places = _places(column, feature, notes)[rows]
            seen = np.flatnonzero(places >= 0)
            inputs[seen, end - len(feature.categories) + places[seen]] = 1
        else:
            values = real_numbers(table, column, feature.fills)[rows]
            holes += int((absent := np.isnan(values)).sum())
            inputs[:, end - 1] = np.where(absent, 0, (values - feature.mean) / feature.std)
    notes += [f"{holes:,} missing number{'s count' if holes > 1 else ' counts'} as the mean."] * (
        holes > 0
    )
    return torch.from_numpy(inputs), notes


def _places(column: Column, feature: Feature, notes: list[str]) -> Rows:
    """Number each cell's category. One that the model has not seen gets -1, and a note."""
    exact = {name: place for place, name in enumerate(feature.categories)}
    by_key = {column.key_of(name): place for name, place in exact.items()}
    counts = Counter(column.cells)
    places = {cell: exact.get(cell, by_key.get(column.key_of(cell), -1)) for cell in counts}
    if unseen := [cell for cell, _ in counts.most_common() if places[cell] < 0]:
        shown = ", ".join(f"{cell!r:.40}" if cell else "nothing" for cell in unseen[:5])
        total = sum(counts[cell] for cell in unseen)
        notes.append(
            f"In {total:,} row{'s' * (total > 1)}, {column.name!r} has what training never saw: "
            f"{shown}{' and more' * (len(unseen) > 5)}. That counts as none of its categories."
        )
    return np.fromiter(map(places.__getitem__, column.cells), np.int64, len(column.cells))
