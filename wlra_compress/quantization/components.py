"""Entropy-coded factors: the components of the weighted SVD, each at a rate of its own.

With L_Gᵀ·A·L_C = U·S·Vᵀ, an error in component k of one factor is weighted by the other's
component k, so one step gives large singular values many bits and small ones few. The factors are
not rotated, which would even that out. The smaller one is coded first, and the other is refitted.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from wlra_compress.lowrank.precision import double
from wlra_compress.quantization.codec import Codec, Encoded
from wlra_compress.quantization.factors import Side, WeightedSVD
from wlra_compress.quantization.rates import (
    Prediction,
    bin_means,
    gaussian_rate_distortion,
    sizes_of,
)
from wlra_compress.quantization.weighting import Weighting

_REFIT_SHARE = 0.9
"""Below 1, so that a factor of nearly full rank does not get an ever coarser step."""
_RIDGE = 0.1


def _activity(energies: Tensor, size: int) -> Tensor:
    """Return, from 0 to 1, how far components of `size` entries rise above a step of 1."""
    return 1 / (1 + (size / 2 / energies) ** 2)


class Components(WeightedSVD):
    """Factors for the `Entropy` codec."""

    def encode(self, left_codec: Codec, right_codec: Codec) -> tuple[Encoded, Encoded]:
        if self._right_first:
            right = self.encode_right(left_codec, right_codec)
            values, inner = self._refitted(right.values, self._right, self._left, self._target)
            return left_codec.encode(values.T, self._left.weighting, inner), right
        values, inner = self._first(self._left)
        left = left_codec.encode(values.T, self._left.weighting, inner)
        values, inner = self._refitted(left.values.T, self._left, self._right, self._target.T)
        return left, right_codec.encode(values, inner, self._right.weighting)

    def encode_right(self, left_codec: Codec, right_codec: Codec) -> Encoded:
        return right_codec.encode(*self._first(self._right), self._right.weighting)

    def estimate(
        self, ranks: Sequence[int], steps: Tensor, truncation: float, tails: Tensor | None = None
    ) -> Prediction:
        """Predict both factors at each rank. `tails` are the losses of truncation, if known."""
        last, energies = [rank - 1 for rank in ranks], self._values.cpu().double().square()
        counts = energies.new_tensor(ranks)[:, None]
        bits = losses = energies.new_zeros(())
        for side in (self._left, self._right):
            size, squares = side.plain.shape[1], side.plain.square() * side.weighting.pivots
            spread = bin_means(squares.mean(0, keepdim=True) / squares.mean().clamp(min=1e-30))
            variances = (energies * squares.mean(1).cpu())[:, None] / steps**2
            each = (
                size * part.mean(2)
                for part in gaussian_rate_distortion(variances[..., None] * spread, truncation)
            )
            side_bits, errors = (part.cumsum(0)[last] for part in each)
            if (side is self._right) == self._right_first:
                active = _activity(energies[:, None] / steps**2, size).cumsum(0)[last]
                side_bits = (
                    side_bits + active * size * (1 - _REFIT_SHARE * active / size).log2() / 2
                )
            bits, losses = bits + side_bits, losses + errors * steps**2
        tails = self._tails[last].cpu() if tails is None else tails
        sides = 2 * counts + self._left.plain.shape[1] + self._right.plain.shape[1]
        return Prediction(sizes_of(bits, sides, 2), losses + truncation * tails[:, None])

    @property
    def _values(self) -> Tensor:
        return self._sigma * self._largest

    def _share(self, side: Side) -> Tensor:
        """Split each singular value so that the factors have equal norms, and stay in range."""
        other = self._left if side is self._right else self._right
        lengths = [each.plain.norm(dim=1).clamp(min=1e-30) for each in (side, other)]
        return self._values.sqrt() * (lengths[1].sqrt() / lengths[0].sqrt())

    def _first(self, side: Side) -> tuple[Tensor, Weighting]:
        """Return the (rank, size) factor that is coded first, and the weighting of its rows."""
        size, share = side.plain.shape[1], self._share(side)
        # The refit removes the part of this factor's error that is within its span.
        kept = 1 - _REFIT_SHARE * _activity(self._values.square(), size).sum() / size
        return side.plain * share[:, None], Weighting.of(kept * (self._values / share).square(), 0)

    def _refitted(
        self, first: Tensor, side: Side, other: Side, target: Tensor
    ) -> tuple[Tensor, Weighting]:
        """Return the (rank, size) factor that fits `first` best, and the weighting of its rows."""
        basis = side.weighting.weigh(first)
        gram = double(basis) @ double(basis).T
        # The ridge is a part of the price of the bits that larger entries take.
        ridge = 1e-7 + _RIDGE * other.plain.shape[1] / 12 / double(self._values).square()
        gram.diagonal().add_(ridge * double(self._share(side)).square())
        solved = torch.linalg.solve(gram, double(basis)).to(basis) @ target.T
        return other.weighting.unweigh(solved), Weighting.of(gram.to(basis))
