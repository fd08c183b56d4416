"""Tensors from the caller's arrays and pandas frames, and results in the caller's kind of array."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from wlra_compress.errors import Error, wrap_errors


def as_tensor(name: str, value: Any) -> Tensor:
    """Return a real tensor outside autograd, dense or coalesced COO, sharing memory if it can."""
    with wrap_errors(f"{name} is not an array of numbers", "Pass a tensor or a NumPy array."):
        value = unlabelled(name, value)
        if hasattr(value, "tocoo"):
            value = _from_scipy(value.tocoo())
        tensor = value.detach() if isinstance(value, Tensor) else _from_numpy(value)
    if tensor.is_complex() or tensor.is_meta:
        raise Error(f"{name} is {tensor.dtype} on {tensor.device}. Pass real numbers, in memory.")
    return tensor if tensor.layout == torch.strided else tensor.to_sparse_coo().coalesce()


def as_matrix(name: str, value: Any) -> Tensor:
    """Return `as_tensor(value)`, or refuse it if it does not have two axes."""
    tensor = as_tensor(name, value)
    if tensor.ndim != 2:
        raise Error(f"{name} has shape {tuple(tensor.shape)}. Pass a matrix, with two axes.")
    return tensor


def like_input(tensor: Tensor, numpy: bool) -> Any:
    """Return `tensor` as a NumPy array if the input was one."""
    return tensor.cpu().numpy() if numpy else tensor


def _from_numpy(value: Any) -> Tensor:
    if np.ma.is_masked(value):
        value = value.astype(np.result_type(value.dtype, np.float32)).filled(np.nan)
    array = np.asarray(value)
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        # No input is ever written to.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _from_scipy(matrix: Any) -> Tensor:
    indices = _from_numpy(np.stack([matrix.row, matrix.col])).long()
    values = _from_numpy(matrix.data)
    return torch.sparse_coo_tensor(indices, values, matrix.shape, check_invariants=True)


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
    given, wanted = labels_of(weights), labels_of(matrix)
    if given is None or wanted is None:
        return weights
    return weights.iloc[order_by_label("row", given.index, wanted.index)].iloc[
        :, order_by_label("column", given.columns, wanted.columns)
    ]


def order_by_label(axis: str, given: Sequence[Any], wanted: Sequence[Any]) -> list[int] | slice:
    """Return where each `wanted` label is among the weights' `given`.

    Labels that have nothing in common, or are a plain count, go by position.
    """
    given, wanted = list(given), list(wanted)
    places = {label: place for place, label in enumerate(given)}
    absent = [label for label in wanted if label not in places]
    counted = list(range(len(given))) in (given, wanted)
    if given == wanted or len(absent) == len(wanted) or (absent and counted):
        return slice(None)
    if absent:
        raise Error(f"The weights have no {axis} {absent[0]!r}. Give both tables the same labels.")
    if len(places) < len(given):
        raise Error(f"The weights repeat a {axis} label, in another order. Sort both tables alike.")
    return [places[label] for label in wanted]
