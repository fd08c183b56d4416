"""One side of the loss ‖L_Gᵀ·E·L_C‖², factored in the order in which it is best to round."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from wlra_compress.lowrank.gram import damped_root, lower_gram, times_lower
from wlra_compress.lowrank.precision import random_source

LEAST_DAMPING = 1e-7
_PROBES = 256


@dataclass(frozen=True)
class Weighting:
    """A (k, k) covariance, as the Cholesky factor `root` of its rows and columns in `order`.

    Rounding runs from the last index to the first, so the heaviest comes last here: then the
    most entries are left to make up for its error. A diagonal covariance has a (k,) root.
    """

    root: Tensor
    order: Tensor

    @classmethod
    def of(cls, covariance: Tensor, damping: float = LEAST_DAMPING) -> "Weighting":
        """Factor a (k, k) covariance, or take the (k,) diagonal of one."""
        if covariance.ndim == 1:
            return cls.unordered(damped_root(covariance, damping))
        order = covariance.diagonal().argsort(stable=True)
        return cls(damped_root(reordered(covariance, order, order), damping, owned=True), order)

    @staticmethod
    def unordered(root: Tensor) -> "Weighting":
        """Take a Cholesky factor as it is, or the (k,) diagonal of one."""
        return Weighting(root, torch.arange(len(root), device=root.device))

    @property
    def diagonal(self) -> bool:
        return self.root.ndim == 1

    @cached_property
    def pivots(self) -> Tensor:
        """(k,): D of the covariance's LDLᵀ, which is what an error costs after feedback."""
        return self.unsorted((self.root if self.diagonal else self.root.diagonal()).square())

    @cached_property
    def variances(self) -> Tensor:
        """(k,): the covariance's diagonal, with its damping."""
        return self.unsorted(self.root if self.diagonal else self.root.norm(dim=1)).square()

    @cached_property
    def feedback_gain(self) -> float:
        """Trace over the sum of `pivots`: how much feedback gains on uncorrelated errors."""
        return float(self.variances.sum() / self.pivots.sum())

    @cached_property
    def inflation(self) -> Tensor:
        """(k,): the variance of each entry's error after feedback, over that of its rounding.

        For a large k, it is measured on random errors, to within about a tenth.
        """
        if self.diagonal:
            return torch.ones_like(self.root)
        unit = self.root / self.root.diagonal()[:, None]
        if len(unit) <= _PROBES:
            errors = torch.eye(len(unit), device="cpu")
        else:
            signs = torch.randn(_PROBES, len(unit), generator=random_source(0), device="cpu").sign()
            errors = signs / _PROBES**0.5
        fed_back = torch.linalg.solve_triangular(unit, errors.to(unit), upper=False, left=False)
        return self.unsorted(fed_back.square().sum(0))

    def damped(self, damping: float) -> "Weighting":
        """Add `damping` times the median pivot to the diagonal, which weakens the feedback."""
        if self.diagonal:
            return self
        covariance = lower_gram(self.root)
        covariance.diagonal().add_(damping * self.pivots.median())
        return Weighting(damped_root(covariance, LEAST_DAMPING, owned=True), self.order)

    def rescaled(self, units: Tensor) -> "Weighting":
        """Return the weighting of errors that are counted in these (k,) `units`."""
        units = units if self.diagonal else units[self.order, None]
        return Weighting(self.root * units, self.order)

    def times(self, factor: float) -> "Weighting":
        """Multiply the root by `factor`."""
        return self if factor == 1 else Weighting(self.root * factor, self.order)

    def dense(self) -> Tensor:
        """Return the (k, k) matrix that `weigh` multiplies by."""
        return self.root.diag() if self.diagonal else self.root[self.order.argsort()]

    def dense_covariance(self) -> Tensor:
        """Return the (k, k) covariance, with its damping."""
        if self.diagonal:
            return self.root.square().diag()
        places = self.order.argsort()
        return reordered(lower_gram(self.root), places, places)

    def unsorted(self, values: Tensor) -> Tensor:
        """Put the last axis of `values` back from `order`."""
        return values if self.diagonal else _picked(values, self.order.argsort())

    def weigh(self, matrix: Tensor) -> Tensor:
        """Whiten: multiply (..., k) by the root, so that plain norms become weighted ones."""
        if self.diagonal:
            return matrix * self.root
        return times_lower(_picked(matrix, self.order), self.root)

    def unweigh(self, matrix: Tensor) -> Tensor:
        """Undo `weigh`."""
        if self.diagonal:
            return matrix / self.root
        solved = torch.linalg.solve_triangular(self.root, matrix, upper=False, left=False)
        return self.unsorted(solved)

    def regress(self, cross: Tensor) -> Tensor:
        """Return the least-squares map from inputs of this covariance, given the (n, k) `cross`."""
        parts = self.root.T, _picked(cross, self.order)
        return self.unweigh(torch.linalg.solve_triangular(*parts, upper=True, left=False))


def reordered(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return _picked(matrix.index_select(0, rows), columns)


def _picked(values: Tensor, places: Tensor) -> Tensor:
    """Return values[..., places], in the way that is fastest for its layout."""
    if values.ndim == 2 and values.T.is_contiguous():
        return values.T.index_select(0, places).T
    return values.gather(-1, places.expand(values.shape))


def weighted(matrix: Tensor, rows: Weighting, columns: Weighting) -> Tensor:
    """Return L_Gᵀ·matrix·L_C, for G the weighting of the `rows` and C that of the `columns`."""
    return rows.weigh(columns.weigh(matrix).T).T


def loss(error: Tensor, rows: Weighting, columns: Weighting) -> Tensor:
    """Return ‖L_Gᵀ·error·L_C‖²."""
    return weighted(error, rows, columns).square().sum()
