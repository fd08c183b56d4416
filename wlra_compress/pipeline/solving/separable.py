"""Solves a convolution's weighted problem for a k x 1 and a 1 x k kernel.

Entry (o, i, t) of the matrix is for output o, column t of the kernel, and i the channel and the
row of the kernel. Separable factors are a low-rank fit to it as rows (o, t) by columns i. With C
taken for C_i ⊗ C_t, that problem has one weighting a side, and its SVD gives the right factor.
The left factor is then fitted by least squares, under the true C.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.linalg import solve_triangular

from wlra_compress.distributed import Tensors
from wlra_compress.layers.forms.separable import joined
from wlra_compress.lowrank import truncated_svd
from wlra_compress.lowrank.gram import add_gram_, damped_root, mirror_
from wlra_compress.lowrank.precision import double
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.quantization import Weighting

_DAMPING = 1e-6
_TURNS = 3


def highest_rank(shape: tuple[int, int], taps: int) -> int:
    """Return the highest rank whose factors store no more numbers than the kernel."""
    return shape[0] * shape[1] // (shape[0] * taps + shape[1] // taps)


@dataclass(frozen=True)
class SeparableProblem:
    """The problem `aim`, for a kernel that is `taps` wide."""

    aim: Kronecker
    taps: int

    @cached_property
    def rearranged(self) -> Kronecker:
        """The problem whose plain factors are separable ones, under the nearest C_i ⊗ C_t."""
        width = self.aim.matrix.shape[1] // self.taps
        blocks = self.aim.columns.dense_covariance().reshape(width, self.taps, width, self.taps)
        blocks = blocks.permute(1, 3, 0, 2).reshape(self.taps**2, -1)
        across = torch.eye(self.taps, device="cpu").to(blocks).flatten()
        for _ in range(_TURNS):
            down = F.normalize(across @ blocks, dim=0, eps=1e-30)
            across = F.normalize(blocks @ down, dim=0, eps=1e-30)
        down = (across @ blocks).view(width, width)
        across = damped_root(across.view(self.taps, -1), _DAMPING)
        matrix = self.aim.matrix.unflatten(1, (-1, self.taps)).mT.flatten(0, 1)
        outputs, taps = self.aim.rows, torch.arange(self.taps, device=across.device)
        root = outputs.dense() if outputs.diagonal else outputs.root
        order = (self.taps * outputs.order[:, None] + taps).flatten()
        rows = Weighting(torch.kron(root.contiguous(), across.contiguous()), order)
        return Kronecker(matrix, Weighting.of(down, _DAMPING), rows)

    def right(self, rank: int, seed: int) -> Tensor:
        """Return the right factor, whose first rows are that of any lower rank."""
        problem = self.rearranged
        return problem.columns.unweigh(truncated_svd(problem.weighted(), rank, seed=seed).vh)

    def tails(self, right: Tensor) -> Tensor:
        """Return the squared error with the first 0, 1, 2 and so on rows of the `right` factor."""
        features, target = self._features(right), self.aim.weighted()
        # Whitened in order, each component's features remove an error of their own.
        root = damped_root(_gram(features.T), _DAMPING)
        parts = solve_triangular(root, features @ target.T, upper=False)
        kept = double(parts.norm(dim=1)).square().view(len(right), -1).sum(1).cumsum(0)
        return (double(target).square().sum() - F.pad(kept, (1, 0))).clamp(min=0).cpu()

    def left_for(self, right: Tensor) -> tuple[Tensor, Weighting]:
        """Return the best left factor, and the weighting of what it multiplies."""
        features = self._features(right)
        columns = Weighting.of(_gram(features.T), _DAMPING)
        return columns.regress(self.aim.columns.weigh(self.aim.matrix) @ features.T), columns

    def solve(self, rank: int, seed: int) -> Tensors:
        right = self.right(rank, seed)
        left = self.left_for(right)[0].reshape(-1, rank, self.taps)
        # Factors of equal lengths train better, and stay in range in half precision.
        even = (torch.linalg.vector_norm(left, dim=(0, 2)) / right.norm(dim=1)).sqrt()[:, None]
        even = torch.where(even.isfinite() & (even > 0), even, 1)
        left, right = (left / even).flatten(1), right * even
        return {"left": left, "right": right} | self.aim.outcome(joined(left, right))

    def _features(self, right: Tensor) -> Tensor:
        """Return what `right` gives at each tap, in terms of whitened inputs."""
        features = right @ self.aim.columns.dense().reshape(right.shape[1], -1)
        return features.view(len(right) * self.taps, -1)


def _gram(rows: Tensor) -> Tensor:
    total = rows.new_zeros(rows.shape[1], rows.shape[1])
    add_gram_(total, rows)
    return mirror_(total)
