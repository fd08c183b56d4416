"""A covariance that is too wide to store, as a low-rank part plus a diagonal.

For a fixed (d, k) matrix Ω, the running sum is CΩ, and Nyström's approximation is
CΩ·(ΩᵀCΩ)⁻¹·ΩᵀC. It is exact for fewer than k rows. The variance that it misses goes on the
diagonal. Ω adds up the entries in k random groups with random signs, which costs no product.
"""

from dataclasses import dataclass
from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.lowrank.gram import damped_root
from wlra_compress.lowrank.precision import double, random_source

_DAMPING = 1e-4
"""Of ΩᵀCΩ's mean diagonal. It covers the rounding of the sums."""


def folded(rows: Tensor, rank: int) -> Tensor:
    """Return the (..., d) `rows` times Ω."""
    places, signs = _groups(rows.shape[-1], rank, rows.device)
    return rows.new_zeros(*rows.shape[:-1], rank).index_add_(-1, places, rows * signs)


def unfolded(rows: Tensor, width: int) -> Tensor:
    """Return the (..., k) `rows` times Ωᵀ."""
    places, signs = _groups(width, rows.shape[-1], rows.device)
    return rows.index_select(-1, places).mul_(signs)


@lru_cache(maxsize=8)
def _groups(width: int, rank: int, device: torch.device) -> tuple[Tensor, Tensor]:
    draws = torch.randperm(width, generator=random_source(0), device="cpu")
    signs = 1 - 2 * torch.randint(2, (width,), generator=random_source(1), device="cpu")
    return (draws % rank).to(device), signs.to(device)


@dataclass(frozen=True)
class LowRankCovariance:
    """factorᵀ·factor + diag(rest). Its methods are those of the tensor that it stands for."""

    factor: Tensor
    rest: Tensor
    rank: int
    """The k of its sketch."""

    @classmethod
    def of(cls, sketch: Tensor, variances: Tensor) -> "LowRankCovariance":
        """Build it from ΩᵀC, which is (k, d), and the diagonal of C."""
        core = double(folded(sketch, len(sketch)))
        root = damped_root((core + core.T) / 2, _DAMPING).to(sketch)
        factor = torch.linalg.solve_triangular(root, sketch, upper=False)
        return cls(factor, (variances - _column_squares(factor)).clamp_(min=0), len(sketch))

    def __len__(self) -> int:
        return len(self.rest)

    def diagonal(self) -> Tensor:
        return _column_squares(self.factor) + self.rest

    def addr(self, vector: Tensor, _: Tensor, alpha: float = 1) -> "LowRankCovariance":
        """Add `alpha` times the outer product of `vector` with itself."""
        factor = F.pad(self.factor, (0, 0, 0, 1))
        factor[-1] = alpha**0.5 * vector
        return LowRankCovariance(factor, self.rest, self.rank)

    def to(self, device: torch.device, dtype: torch.dtype) -> "LowRankCovariance":
        parts = self.factor.to(device, dtype), self.rest.to(device, dtype)
        return LowRankCovariance(*parts, self.rank)


def _column_squares(matrix: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrix, dim=0).square()
