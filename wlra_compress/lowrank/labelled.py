"""pandas frames: their numbers, their holes and their labels."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wlra_compress.errors import Error, wrap_errors


class Labels(NamedTuple):
    index: Any
    columns: Any

    def frame(self, values: Any) -> Any:
        return sys.modules["pandas"].DataFrame(values, self.index, self.columns)


def labels_of(table: Any) -> Labels | None:
    """Return the labels of a frame, and None for any other table."""
    pandas = sys.modules.get("pandas")
    is_frame = pandas is not None and isinstance(table, pandas.DataFrame)
    return Labels(table.index, table.columns) if is_frame else None


def unlabelled(name: str, table: Any) -> Any:
    """Return a frame as an array, with NaN for what is missing. Other tables stay as they are."""
    if labels_of(table) is None:
        return table
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in table.dtypes):
        array = table.to_numpy()
        return array.astype(float) if array.dtype == object else array
    array = np.empty(table.shape)
    for place, (label, column) in enumerate(table.items()):
        with wrap_errors(
            f"Column {label!r} of {name} does not hold numbers", "Drop it, or make it the index."
        ):
            if column.dtype.kind in "mMc":
                raise TypeError(f"it is {column.dtype}")
            array[:, place] = column.to_numpy(dtype=float, na_value=np.nan)
    return array


def aligned(weights: Any, matrix: Any) -> Any:
    """Put the rows and columns of a frame of weights into the order of a frame `matrix`."""
    own, wanted = labels_of(weights), labels_of(matrix)
    if own is None or wanted is None:
        return weights
    return weights.iloc[order_by_label("row", own.index, wanted.index)].iloc[
        :, order_by_label("column", own.columns, wanted.columns)
    ]


def order_by_label(axis: str, own: Sequence[Any], wanted: Sequence[Any]) -> list[int] | slice:
    """Return where each `wanted` label is among the weights' `own`.

    Labels that have nothing in common, or are a plain count, go by position.
    """
    own, wanted = list(own), list(wanted)
    places = {label: place for place, label in enumerate(own)}
    absent = [label for label in wanted if label not in places]
    counted = list(range(len(own))) in (own, wanted)
    if own == wanted or len(absent) == len(wanted) or (absent and counted):
        return slice(None)
    if absent:
        raise Error(f"The weights have no {axis} {absent[0]!r}. Give both tables the same labels.")
    if len(places) < len(own):
        raise Error(f"The weights repeat a {axis} label, in another order. Sort both tables alike.")
    return [places[label] for label in wanted]
