"""What the solvers are timed on."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from wlra_compress.lowrank import singular_values

RANK = 20
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Benchmark:
    device: torch.device
    data_dir: Path | None
    quick: bool

    @property
    def rounds(self) -> int:
        return 1 if self.quick else 5

    @property
    def paper_shapes(self) -> list[tuple[int, int]]:
        return [(600, 128), (2000, 128)] if self.quick else [(9216, 1024), (67500, 1024)]


def decaying(n: int, d: int, power: float, device: torch.device) -> Tensor:
    """Return a random matrix whose singular value i is about 1 / i^power."""
    if n < d:
        return decaying(d, n, power, device).T.contiguous()
    source = torch.Generator().manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(d, d, generator=source)).Q
    mix = torch.arange(1, d + 1)[:, None] ** -power * rotation / n**0.5
    return (torch.randn(n, d, generator=source) @ mix).to(device)


def layer_like(n: int, d: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return an A with singular values 1 / √i, and a noisy rank-1 W, as a Fisher matrix gives."""
    source = torch.Generator().manual_seed(1)
    rows, columns = torch.randn(n, 1, generator=source), torch.randn(d, generator=source)
    weights = torch.randn(n, d, generator=source).mul_(0.2).add_(rows / 2).add_(columns / 2).exp_()
    return decaying(n, d, 0.5, device), weights.to(device)


def least_errors(matrix: Tensor) -> list[float]:
    """Return the least squared error at each rank, from 0 up."""
    return singular_values(matrix.double()).square().flip(0).cumsum(0).flip(0).tolist()


def squared_error(matrix: Tensor, left: Tensor, right: Tensor) -> float:
    return float(torch.addmm(matrix, left, right, alpha=-1).square_().sum())
