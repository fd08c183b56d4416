"""Rounds two factors of a matrix under the loss ‖L_Gᵀ·(A - left·right)·L_C‖².

With L_Gᵀ·A·L_C = U·S·Vᵀ, the factors are L_G⁻ᵀ·U·S^(1-p)·Q and Qᵀ·S^p·Vᵀ·L_C⁻¹. The random
rotation Q is free, and evens out the entries. The split p moves error to the factor that has
more bits. The smaller factor is rounded first, and the other is refitted to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.lowrank import truncated_svd
from wlra_compress.lowrank.precision import double, random_source
from wlra_compress.rounding.grid import Grid
from wlra_compress.rounding.matrix import Rounded, clipping, round_matrix
from wlra_compress.rounding.weighting import Weighting, weighted

_GAUSSIAN_ERROR = {
    1: 0.363,
    2: 0.117,
    3: 0.0355,
    4: 0.0103,
    5: 0.0028,
    6: 7.2e-4,
    7: 1.8e-4,
    8: 4.5e-5,
}
"""The mean squared error of rounding blocks of standard normal numbers, by bits."""
_SPLITS = (0.0, 0.25, 0.5, 0.75, 1.0)
_INNER_DAMPING = 1e-3
_RIDGES, _RUNAWAY = (0.0, 0.1, 1.0), 2.0
_COMMON = 2
_LONGEST = 2.0
_REFIT_COST = 4.0
"""The coarser a factor, the larger the entries that make up for it, and so their own errors."""
_FLATTEST = 1e-4
"""Singular values are kept above this share of the largest, so that their powers are finite."""


@dataclass(frozen=True)
class _Side:
    """The unit singular vectors of one factor, as (rank, size), in weighted and plain form."""

    weighting: Weighting
    weighted: Tensor
    plain: Tensor


class Factorization:
    """The weighted SVD of an (n, d) matrix, up to `rank`.

    The smaller factor is rounded first, or the right one if `right_first`.
    """

    def __init__(
        self,
        matrix: Tensor,
        rows: Weighting,
        columns: Weighting,
        rank: int,
        seed: int,
        right_first: bool = False,
    ) -> None:
        self._target, self._seed = weighted(matrix, rows, columns), seed
        u, s, vh = truncated_svd(self._target, rank, seed=seed)
        # A tail is summed from its small end, since one singular value can dwarf the rest.
        beyond = double(self._target.addmm(u * s, vh, alpha=-1).norm(dim=1)).square().sum()
        self._tails = F.pad(double(s[1:]).square().flip(0).cumsum(0).flip(0), (0, 1)) + beyond
        self._size = s[0].clamp(min=1e-30)
        self._values = (s / self._size).clamp(min=_FLATTEST)
        self._left, self._right = (
            _Side(rows, u.T, rows.unweigh(u.T)),
            _Side(columns, vh, columns.unweigh(vh)),
        )
        self._right_first = right_first or len(matrix) >= matrix.shape[1]

    def errors(
        self, ranks: Sequence[int], widths: Sequence[tuple[int, int]], truncation: float = 1
    ) -> Tensor:
        """Estimate the loss as (ranks, widths), for the bits of the left and the right factor.

        The loss of dropping singular values counts `truncation` times.
        """
        tails = self._tails[[rank - 1 for rank in ranks]]
        return truncation * tails.cpu()[:, None] + self._rounding_errors(ranks, widths).amin(0)

    def lengthen_rows(self) -> None:
        """Aim each row at more than its projection, to win back the length that truncation takes.

        The leading components hold what all rows have in common, and are left as they are.
        """
        basis = self._right.weighted
        parts = self._target @ basis[_COMMON:].T
        kept = parts.square().sum(1, keepdim=True)
        lost = (self._target - self._target @ basis.T @ basis).square().sum(1, keepdim=True)
        ratio = (1 + lost / kept.clamp(min=1e-30)).clamp(max=_LONGEST)
        self._target = self._target.addmm(parts * (ratio.sqrt() - 1), basis[_COMMON:])

    def round(self, left_grid: Grid, right_grid: Grid) -> tuple[Rounded, Rounded]:
        """Round the (n, rank) left and the (rank, d) right factor."""
        rows, columns = self._left.weighting, self._right.weighting
        if self._right_first:
            first = self.round_right(left_grid, right_grid)
        else:
            left, right = self._factors(left_grid, right_grid)
            first = round_matrix(left.T, left_grid, rows, _inner(columns.weigh(right)))
        promised = float(self.errors([len(self._values)], [(left_grid.bits, right_grid.bits)]))
        tries = []
        # A rounded factor that is nearly square can be nearly singular. The other, refitted to it,
        # then has entries so large that their own rounding ruins the product.
        for ridge in _RIDGES:
            pair = self._completed(first, left_grid, right_grid, ridge)
            fit = rows.weigh(pair[0].values.T).T @ columns.weigh(pair[1].values)
            tries.append((float(fit.sub_(self._target).norm()) ** 2, pair))
            if tries[-1][0] <= _RUNAWAY * promised:
                break
        return min(tries, key=lambda found: found[0])[1]

    def _completed(
        self, first: Rounded, left_grid: Grid, right_grid: Grid, ridge: float
    ) -> tuple[Rounded, Rounded]:
        """Fit the other factor to `first`, with a `ridge` in units of its own rounding error."""
        rows, columns = self._left.weighting, self._right.weighting
        if self._right_first:
            basis, ridge = columns.weigh(first.values), ridge * _GAUSSIAN_ERROR[left_grid.bits]
            left = rows.unweigh(_least_squares(basis, self._target, ridge))
            return round_matrix(left.T, left_grid, rows, _inner(basis)), first
        basis, ridge = rows.weigh(first.values.T), ridge * _GAUSSIAN_ERROR[right_grid.bits]
        right = columns.unweigh(_least_squares(basis, self._target.T, ridge))
        return first, round_matrix(right, right_grid, _inner(basis), columns)

    def round_right(self, left_grid: Grid, right_grid: Grid) -> Rounded:
        """Round the right factor alone, for a left one that is yet to be fitted to it."""
        left, right = self._factors(left_grid, right_grid)
        inner = _inner(self._left.weighting.weigh(left))
        return round_matrix(right, right_grid, inner, self._right.weighting)

    def _factors(self, left_grid: Grid, right_grid: Grid) -> tuple[Tensor, Tensor]:
        """Return both factors before rounding, as (rank, n) and (rank, d)."""
        rank = len(self._values)
        split = _SPLITS[
            int(self._rounding_errors([rank], [(left_grid.bits, right_grid.bits)]).argmin())
        ]
        noise = torch.randn(rank, rank, generator=random_source(self._seed), device="cpu")
        rotation = torch.linalg.qr(noise).Q.to(self._values)
        left = rotation * self._values ** (1 - split) @ self._left.plain
        right = rotation * self._values**split @ self._right.plain
        # Factors of one size stay in range in half precision.
        tiny = torch.finfo(left.dtype).tiny
        even = right.norm().clamp(min=tiny).sqrt() / left.norm().clamp(min=tiny).sqrt()
        return left * (even * self._size.sqrt()), right * (self._size.sqrt() / even)

    def _rounding_errors(self, ranks: Sequence[int], widths: Sequence[tuple[int, int]]) -> Tensor:
        """Return (splits, ranks, widths)."""
        errors = []
        for split in _SPLITS:
            left = self._noise(self._left, ranks, 1 - split, refitted=not self._right_first)
            right = self._noise(self._right, ranks, split, refitted=self._right_first)
            errors.append(torch.stack([left[a] + right[b] for a, b in widths], 1))
        return torch.stack(errors) * float(self._size) ** 2

    def _noise(
        self, side: _Side, ranks: Sequence[int], power: float, refitted: bool
    ) -> dict[int, Tensor]:
        """Estimate one factor's rounding loss at each rank, by bits, if it carries S^`power`."""
        counts = torch.tensor(ranks, device=self._values.device)
        within = (torch.arange(len(self._values), device=counts.device) < counts[:, None]).to(
            self._values
        )
        variances = (within * self._values ** (2 * power)) @ side.plain.square() / counts[:, None]
        if side is self._right:
            # A scale of the right factor spans many inputs, and one of the left a single output.
            variances = variances.mean(1, keepdim=True)
        costs = variances * side.weighting.pivots
        absorbed = torch.zeros_like(costs)
        if refitted:
            # Refitting the other factor removes the error that lies in the span of this one.
            absorbed = costs * side.weighting.unsorted(within @ side.weighted.square()).clamp(max=1)
        # The other factor weights the inner dimension, where feedback leaves the geometric mean.
        inner = self._values ** (2 - 2 * power)
        inner = inner + _INNER_DAMPING * (within @ inner / counts)[:, None]
        geometric = ((within * inner.log()).sum(1) / counts).exp()
        gains = (side.weighting.gain * (within * inner).sum(1) / counts / geometric).tolist()
        loss, spared = (
            double(part.sum(1) * counts * geometric).cpu() for part in (costs, absorbed)
        )
        return {
            bits: (loss - spared * max(0, 0.98 - _REFIT_COST * error))
            * error
            * loss.new_tensor([clipping(bits, gain) for gain in gains])
            for bits, error in _GAUSSIAN_ERROR.items()
        }


def _inner(factor: Tensor) -> Weighting:
    """Return how a weighted (rank, size) factor weights the errors of the other."""
    return Weighting.of(factor @ factor.T, _INNER_DAMPING)


def _least_squares(basis: Tensor, targets: Tensor, ridge: float) -> Tensor:
    """Return the (rank, m) mix of the rows of `basis` that is nearest to each row of `targets`.

    `ridge` is a share of the geometric mean of the Gram matrix's eigenvalues.
    """
    gram = double(basis) @ double(basis).T
    if ridge:
        gram.diagonal().add_(ridge * (gram.slogdet().logabsdet / len(gram)).exp())
    gram.diagonal().add_(1e-9 * gram.diagonal().mean() + 1e-200)
    return torch.linalg.solve(gram, double(basis @ targets.T)).to(basis)
