"""The truncated SVD."""

import torch
from torch import Tensor

from wlra_compress.lowrank.precision import exact_arithmetic


def truncated_svd(matrix: Tensor, rank: int, *, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """Return u (n, k), s (k,) and vh (k, d) of the best rank-k approximation."""
    with exact_arithmetic(matrix.device):
        u, s, vh = torch.linalg.svd(matrix, full_matrices=False)
    return u[:, :rank].clone(), s[:rank].clone(), vh[:rank].clone()


def singular_values(matrix: Tensor) -> Tensor:
    """Return all singular values, in descending order."""
    with exact_arithmetic(matrix.device):
        return torch.linalg.svdvals(matrix)
