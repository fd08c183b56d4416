"""The weighting of a `LowRankCovariance`, whose Cholesky factor L is never formed.

With C = UᵀU + D cut into blocks, each block of L below the diagonal is U_aᵀ·K_b. So a product with
L, a solve and error feedback are all one sweep from the last block to the first, which carries k
numbers a row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from wlra_compress.lowrank.gram import damped_root
from wlra_compress.lowrank.precision import double
from wlra_compress.lowrank.sketch import LowRankCovariance, folded, unfolded
from wlra_compress.quantization.weighting import LEAST_DAMPING, Weighting

_BLOCK = 256


class ColumnBlock(NamedTuple):
    columns: Tensor
    own: Weighting
    """Its diagonal block of L."""
    coupling: Tensor
    """Its K, (k, columns)."""


@dataclass(frozen=True)
class WideWeighting(Weighting):
    """`root` is only the diagonal of L."""

    covariance: LowRankCovariance
    blocks: list[ColumnBlock]
    units: Tensor
    """What each row of L is multiplied by."""

    @classmethod
    def of_low_rank(cls, covariance: LowRankCovariance, damping: float) -> "WideWeighting":
        variances, factor = covariance.diagonal(), covariance.factor
        rest = covariance.rest + damping * variances.mean().clamp(min=1e-24)
        order, blocks = variances.argsort(stable=True), []
        unexplained = double(torch.eye(len(factor), device=factor.device))
        for columns in order.split(_BLOCK):
            part = double(factor[:, columns])
            passed = unexplained @ part
            root = damped_root(part.T @ passed + double(rest[columns]).diag(), LEAST_DAMPING)
            coupling = solve_triangular(root.T, passed, upper=True, left=False)
            unexplained.addmm_(coupling, coupling.T, alpha=-1)
            own = Weighting(root.to(factor), torch.arange(len(columns), device=factor.device))
            blocks.append(ColumnBlock(columns, own, coupling.to(factor)))
        diagonal = torch.cat([block.own.root.diagonal() for block in blocks])
        return cls(diagonal, order, replace(covariance, rest=rest), blocks, torch.ones_like(rest))

    @property
    def diagonal(self) -> bool:
        return False

    @cached_property
    def pivots(self) -> Tensor:
        return (self.unsorted(self.root) * self.units).square()

    @cached_property
    def variances(self) -> Tensor:
        return self.covariance.diagonal() * self.units.square()

    @cached_property
    def inflation(self) -> Tensor:
        """This counts only the feedback within each block."""
        return self.unsorted(torch.cat([block.own.inflation for block in self.blocks]))

    def damped(self, damping: float) -> Weighting:
        added = damping * self.root.square().median()
        covariance = replace(self.covariance, rest=self.covariance.rest + added)
        return self.of_low_rank(covariance, 0).rescaled(self.units)

    def rescaled(self, units: Tensor) -> Weighting:
        return replace(self, units=self.units * units)

    def times(self, factor: float) -> Weighting:
        return replace(self, units=self.units * factor)

    def dense(self) -> Tensor:
        return self.weigh(torch.ones_like(self.units).diag())

    def dense_covariance(self) -> Tensor:
        root = self.dense()
        return root @ root.T

    def weigh(self, matrix: Tensor) -> Tensor:
        parts = []

        def step(columns: Tensor, own: Weighting, carried: Tensor) -> Tensor:
            parts.append(own.weigh(part := matrix[..., columns]) + carried)
            return part

        self.sweep(matrix, step)
        return torch.cat(parts[::-1], -1)

    def unweigh(self, matrix: Tensor) -> Tensor:
        parts = list(matrix.split(_BLOCK, -1))
        return self.sweep(matrix, lambda _, own, carried: own.unweigh(parts.pop() - carried))

    def regress(self, cross: Tensor) -> Tensor:
        """Regress on the sketch's k sums of inputs alone, whose covariance is known exactly."""
        known, width = self.covariance, len(self.units)
        part = folded(known.factor, known.rank)
        signs = unfolded(part.new_ones(known.rank), width)
        core = Weighting.of(part.T @ part + folded(known.rest * signs, known.rank).diag())
        return unfolded(core.regress(folded(cross / self.units, known.rank)), width) / self.units

    def sweep(self, like: Tensor, step: Callable[[Tensor, Weighting, Tensor], Tensor]) -> Tensor:
        """Build a matrix X, shaped as `like`, from its last block of columns to its first.

        `step` gives a block. It gets the columns' indices, their own weighting, and what the later
        blocks add to X·L there.
        """
        factor, built = self.covariance.factor, torch.empty_like(like)
        carried = like.new_zeros(*like.shape[:-1], len(factor))
        for columns, own, coupling in reversed(self.blocks):
            units = self.units[columns]
            built[..., columns] = part = step(columns, own.rescaled(units), carried @ coupling)
            carried += (part * units) @ factor[:, columns].T
        return built
