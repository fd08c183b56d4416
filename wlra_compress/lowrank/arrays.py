"""Tensors from whatever array the caller has, and results in the caller's kind of array."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.lowrank.labelled import unlabelled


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
