"""Gram matrices: summing them at half the arithmetic of the plain product, and factoring them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.lowrank import linalg

_BLOCK = 256
_DAMPING_TRIES = 12


def add_gram_(total: Tensor, rows: Tensor) -> None:
    """Add rowsᵀ·rows to the upper block triangle of `total`. The rows may be in fewer bits."""
    for start, stop in _blocks(total):
        factors = rows[:, start:stop].T, rows[:, start:]
        if rows.dtype == total.dtype:
            total[start:stop, start:].addmm_(*factors)
        else:
            total[start:stop, start:] += torch.mm(*factors)


def mirror_(total: Tensor) -> Tensor:
    """Fill in the blocks that `add_gram_` leaves out."""
    for start, stop in _blocks(total):
        total[stop:, start:stop] = total[start:stop, stop:].T
    return total


def times_lower(matrix: Tensor, lower: Tensor) -> Tensor:
    """Return matrix @ lower, and skip the blocks of zeros above its diagonal."""
    return torch.cat([matrix[..., a:] @ lower[a:, a:b] for a, b in _blocks(lower)], -1)


def lower_gram(lower: Tensor) -> Tensor:
    """Return lower @ lowerᵀ, at a fifth of the arithmetic of the plain product."""
    total = torch.empty_like(lower)
    for start, stop in _blocks(total):
        total[start:stop, start:] = lower[start:stop, :stop] @ lower[start:, :stop].T
    return mirror_(total)


def damped_root(covariance: Tensor, damping: float, owned: bool = False) -> Tensor:
    """Factor `covariance` plus `damping` times its mean diagonal, or more until that succeeds.

    A vector is the diagonal of a covariance, and gives the diagonal of its Cholesky factor.
    A matrix that is `owned` may be overwritten.
    """
    if covariance.ndim == 1:
        return (covariance + damping * covariance.mean().clamp(min=1e-24)).sqrt()
    level = covariance.diagonal().mean().clamp(min=1e-24)
    damped, variances = covariance if owned else covariance.clone(), covariance.diagonal().clone()
    for _ in range(_DAMPING_TRIES):
        damped.diagonal().copy_(variances + damping * level)
        root, failed = linalg.cholesky_ex(damped)
        if not failed:
            return root
        damping *= 10
    raise Error("A covariance is not finite. Calibrate again, with the model in float32.")


def _blocks(total: Tensor) -> Iterator[tuple[int, int]]:
    size = max(_BLOCK, len(total) // 8)
    return ((start, start + size) for start in range(0, len(total), size))
