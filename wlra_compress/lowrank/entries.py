"""The checks on single entries of A and W, which name the first that fails."""

import torch
from torch import Tensor

from wlra_compress.errors import Error


def check_weights(weights: Tensor) -> float:
    """Refuse a negative or non-finite weight, and return the largest."""
    values = stored(weights)
    if not values.numel():
        return 0.0
    least, most = map(float, values.aminmax())
    if not (least >= 0 and most < torch.inf):
        culprit = _first("W", weights, ~(values.isfinite() & (values >= 0)))
        raise Error(f"{culprit}. Weights must be finite and 0 or more; 0 ignores an entry.")
    return most


def finite(name: str, matrix: Tensor, weights: Tensor | float) -> Tensor:
    """Return `matrix` with 0 for its non-finite entries, or refuse one that has a weight.

    `weights` lines up with the entries that `matrix` stores.
    """
    values = stored(matrix)
    if values.sum().isfinite():
        return matrix
    counted = ~values.isfinite() & (weights != 0)
    if counted.any():
        raise Error(f"{_first(name, matrix, counted)}. Fill it in, or set its weight to 0.")
    return with_values(matrix, values.nan_to_num(0.0, 0.0, 0.0))


def stored(matrix: Tensor) -> Tensor:
    """Return the entries that a dense or sparse `matrix` holds in memory."""
    return matrix.values() if matrix.is_sparse else matrix


def with_values(matrix: Tensor, values: Tensor) -> Tensor:
    """Return a matrix like `matrix` whose `stored` entries are `values`."""
    if not matrix.is_sparse:
        return values
    indices = matrix.indices().to(values.device)
    return torch.sparse_coo_tensor(
        indices, values, matrix.shape, is_coalesced=True, check_invariants=False
    )


def entries_at(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return matrix[rows, columns], for a dense or a coalesced sparse `matrix`."""
    if not matrix.is_sparse:
        return matrix[rows, columns]
    if not matrix.values().numel():
        return matrix.values().new_zeros(len(rows))
    places = matrix.indices()[0] * matrix.shape[1] + matrix.indices()[1]
    wanted = rows * matrix.shape[1] + columns
    nearest = torch.searchsorted(places, wanted).clamp_(max=len(places) - 1)
    return torch.where(places[nearest] == wanted, matrix.values()[nearest], 0)


def sparse_matrix(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the coalesced sparse matrix with these entries."""
    indices = torch.stack([rows, columns])
    return torch.sparse_coo_tensor(indices, values, shape, check_invariants=False).coalesce()


def peak(matrix: Tensor) -> float:
    """Return the largest magnitude in `matrix`."""
    values = stored(matrix)
    return max(abs(float(end)) for end in values.aminmax()) if values.numel() else 0.0


def _first(name: str, matrix: Tensor, flagged: Tensor) -> str:
    place = tuple(flagged.nonzero()[0])
    row, column = matrix.indices()[:, place[0]] if matrix.is_sparse else place
    return f"{name}[{int(row)}, {int(column)}] is {float(stored(matrix)[place]):g}"
