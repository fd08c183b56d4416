"""Quantizes two factors of a matrix under the loss ‖L_Gᵀ·(A - left·right)·L_C‖².

With L_Gᵀ·A·L_C = U·S·Vᵀ, the factors are L_G⁻ᵀ·U·S^(1-p)·Q and Qᵀ·S^p·Vᵀ·L_C⁻¹. The random
rotation Q is free, and evens out the entries. The split p moves error to the factor that has
more bits. The smaller factor is quantized first, and the other is refitted to it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.precision import double, random_source
from wlra_compress.lowrank.svd.tiled import Tiled
from wlra_compress.lowrank.svd.truncated import truncate
from wlra_compress.quantization.codec import Codec, Encoded
from wlra_compress.quantization.weighting import Weighting, weighted

CodecPair: TypeAlias = tuple[Codec, Codec]
"""The codecs of the left and the right factor."""

_SPLITS = (0.0, 0.25, 0.5, 0.75, 1.0)
_INNER_DAMPING = 1e-3
_RIDGES, _RETRY_ABOVE = (0.0, 0.1, 1.0), 2.0
_NEARLY_SQUARE = 0.95
"""Above this share of the full rank, a refit without a ridge is not worth a try."""
_SHARED_COMPONENTS, _MOST_ENERGY_GAIN = 2, 2.0
"""The components that `lengthen_rows` leaves, and its cap. Fitted on DistilBERT and distilgpt2."""
_REFIT_SHARE, _REFIT_COST = 0.98, 4.0
"""A refit removes this share of the error that it can reach, less the cost times the codec's error,
since larger entries make up for a coarser factor. Fitted on the benchmarks' models."""
_SINGULAR_FLOOR = 1e-4
"""Singular values are kept above this share of the largest, so that their powers are finite."""


@dataclass(frozen=True)
class Side:
    """The unit singular vectors of one factor, as (rank, size), whitened and as they are stored."""

    weighting: Weighting
    weighted: Tensor
    plain: Tensor


class WeightedSVD:
    """The weighted SVD of an (n, d) matrix, up to `rank`.

    The smaller factor is quantized first, or the right one if `right_first`.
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
        # Near full rank, quantization loses far more than the tiny tail does.
        u, s, vh = truncate(Tiled(self._target), rank, seed, judged=-(-min(matrix.shape) // 2))
        # A tail is summed from its small end, since one singular value can dwarf the rest.
        beyond = double(self._target.addmm(u * s, vh, alpha=-1).norm(dim=1)).square().sum()
        self._tails = F.pad(double(s[1:]).square().flip(0).cumsum(0).flip(0), (0, 1)) + beyond
        self._largest = s[0].clamp(min=1e-30)
        self._sigma = (s / self._largest).clamp(min=_SINGULAR_FLOOR)
        self._left = Side(rows, u.T, rows.unweigh(u.T))
        self._right = Side(columns, vh, columns.unweigh(vh))
        self._right_first = right_first or len(matrix) >= matrix.shape[1]

    @property
    def right(self) -> Tensor:
        """The (rank, d) right singular vectors, with the weighting undone."""
        return self._right.plain

    def lengthen_rows(self) -> None:
        """Scale up each row of an embedding table, to win back the norm that truncation takes.

        The leading components hold what all rows have in common, and are left as they are.
        """
        basis = self._right.weighted
        shared, own = basis[:_SHARED_COMPONENTS], basis[_SHARED_COMPONENTS:]
        rest = self._target.addmm(self._target @ shared.T, shared, alpha=-1)
        parts = rest @ own.T
        whole, kept = (each.norm(dim=1, keepdim=True) for each in (rest, parts))
        gain = (whole / kept.clamp(min=1e-15)).clamp(1, _MOST_ENERGY_GAIN**0.5)
        self._target = self._target.addmm(parts.mul_(gain - 1), own)

    def encode(self, left_codec: Codec, right_codec: Codec) -> tuple[Encoded, Encoded]:
        """Quantize the (n, rank) left and the (rank, d) right factor."""
        raise NotImplementedError

    def encode_right(self, left_codec: Codec, right_codec: Codec) -> Encoded:
        """Quantize the right factor alone, for a left one that is yet to be fitted to it."""
        raise NotImplementedError


class Factorization(WeightedSVD):
    """Factors for codecs of fixed widths."""

    def estimate_losses(
        self,
        ranks: Sequence[int],
        pairs: Sequence[CodecPair],
        truncation: float = 1,
        tails: Tensor | None = None,
    ) -> Tensor:
        """Estimate the loss as (ranks, pairs), for the codecs of the left and the right factor.

        The loss of dropping singular values, which is `tails` if known, counts `truncation` times.
        """
        tails = self._tails[[rank - 1 for rank in ranks]] if tails is None else tails
        noise = self._quantization_losses(ranks, pairs, truncation).amin(0)
        return truncation * tails.cpu()[:, None] + noise

    def encode(self, left_codec: Codec, right_codec: Codec) -> tuple[Encoded, Encoded]:
        rows, columns = self._left.weighting, self._right.weighting
        if self._right_first:
            first = self.encode_right(left_codec, right_codec)
        else:
            left, right = self._factors(left_codec, right_codec)
            first = left_codec.encode(left.T, rows, _inner(columns.weigh(right)))
        predicted = float(self.estimate_losses([len(self._sigma)], [(left_codec, right_codec)]))
        tries = []
        # A quantized factor that is nearly square can be nearly singular. The other, refitted to
        # it, then has entries so large that their own errors ruin the product.
        nearly_square = len(self._sigma) > _NEARLY_SQUARE * min(self._target.shape)
        for ridge in _RIDGES[1:] if nearly_square else _RIDGES:
            pair = self._completed(first, left_codec, right_codec, ridge)
            fit = rows.weigh(pair[0].values.T).T @ columns.weigh(pair[1].values)
            tries.append((float(fit.sub_(self._target).norm()) ** 2, pair))
            if tries[-1][0] <= _RETRY_ABOVE * predicted:
                break
        return min(tries, key=lambda found: found[0])[1]

    def _completed(
        self, first: Encoded, left_codec: Codec, right_codec: Codec, ridge: float
    ) -> tuple[Encoded, Encoded]:
        """Fit the other factor to `first`, with a `ridge` in units of its codec's error."""
        rows, columns = self._left.weighting, self._right.weighting
        if self._right_first:
            basis, ridge = columns.weigh(first.values), ridge * left_codec.gaussian_error
            left = rows.unweigh(_least_squares(basis, self._target, ridge))
            return left_codec.encode(left.T, rows, _inner(basis)), first
        basis, ridge = rows.weigh(first.values.T), ridge * right_codec.gaussian_error
        right = columns.unweigh(_least_squares(basis, self._target.T, ridge))
        return first, right_codec.encode(right, _inner(basis), columns)

    def encode_right(self, left_codec: Codec, right_codec: Codec) -> Encoded:
        left, right = self._factors(left_codec, right_codec)
        inner = _inner(self._left.weighting.weigh(left))
        return right_codec.encode(right, inner, self._right.weighting)

    def _factors(self, left_codec: Codec, right_codec: Codec) -> tuple[Tensor, Tensor]:
        """Return both factors in floats, as (rank, n) and (rank, d)."""
        rank = len(self._sigma)
        if not self._target.any():
            # Two factors of zeros would get no gradient. The refit makes only the second one zero.
            source, (n, d) = random_source(self._seed), self._target.shape
            noise = torch.randn(rank, n + d, generator=source, device="cpu").to(self._sigma)
            return noise[:, :n] / n**0.5, noise[:, n:] / d**0.5
        losses = self._quantization_losses([rank], [(left_codec, right_codec)])
        split = _SPLITS[int(losses.argmin())]
        noise = torch.randn(rank, rank, generator=random_source(self._seed), device="cpu")
        rotation = linalg.qr(noise).Q.to(self._sigma)
        left = rotation * self._sigma ** (1 - split) @ self._left.plain
        right = rotation * self._sigma**split @ self._right.plain
        # Factors of one size stay in range in half precision.
        tiny = torch.finfo(left.dtype).tiny
        even = right.norm().clamp(min=tiny).sqrt() / left.norm().clamp(min=tiny).sqrt()
        return left * (even * self._largest.sqrt()), right * (self._largest.sqrt() / even)

    def _quantization_losses(
        self, ranks: Sequence[int], pairs: Sequence[CodecPair], truncation: float = 1
    ) -> Tensor:
        """Return (splits, ranks, pairs)."""
        codecs = {codec for pair in pairs for codec in pair}
        splits = self._sigma.new_tensor(_SPLITS)
        left = self._factor_losses(self._left, ranks, codecs, 1 - splits, truncation)
        right = self._factor_losses(self._right, ranks, codecs, splits, truncation)
        return torch.stack([left[a] + right[b] for a, b in pairs], 2) * float(self._largest) ** 2

    def _factor_losses(
        self,
        side: Side,
        ranks: Sequence[int],
        codecs: Iterable[Codec],
        powers: Tensor,
        truncation: float,
    ) -> dict[Codec, Tensor]:
        """Estimate one factor's loss as (powers, ranks), by codec, if it carries S^power."""
        counts = torch.tensor(ranks, device=self._sigma.device)
        indices = torch.arange(len(self._sigma), device=counts.device)
        within = (indices < counts[:, None]).to(self._sigma)
        squares, costs = side.plain.square(), side.weighting.pivots[None]
        leverage = torch.zeros_like(costs)
        if (side is self._right) == self._right_first:
            # Refitting the other factor removes error in this one's span: its leverage scores.
            leverage = side.weighting.unsorted(within @ side.weighted.square()).clamp(max=1)
        costs = torch.stack([costs.expand_as(leverage), costs * leverage])[:, None]
        if side is self._right:
            # A block of the right factor spans many inputs, which share its scale.
            squares, costs = squares.mean(1, keepdim=True), costs.sum(-1, keepdim=True)
        powers = powers[:, None, None]
        losses = (within * self._sigma ** (2 * powers) * (costs @ squares.T)).sum(-1)
        # The other factor weights the inner dimension, where feedback leaves the geometric mean.
        inner = self._sigma ** (2 - 2 * powers)
        mean = (within * inner).sum(2) / counts
        logarithms = (inner + _INNER_DAMPING * mean[..., None]).log()
        geometric = ((within * logarithms).sum(2) / counts).exp()
        gains = side.weighting.feedback_gain * (1 + _INNER_DAMPING) * mean / geometric
        whole, reached, gains = double(torch.stack([*(losses * geometric), gains])).cpu()
        return {
            codec: (whole - reached * max(0, _REFIT_SHARE - _REFIT_COST * codec.gaussian_error))
            * codec.gaussian_error
            * shrinkage_penalty(codec, truncation)
            * codec.clipping_penalty(gains)
            for codec in codecs
        }


def shrinkage_penalty(codec: Codec, truncation: float) -> float:
    """Return the factor on a codec's loss, if errors that shrink count `truncation` times.

    A quantizer whose relative error is e shrinks numbers by e, which is a share e of that error.
    """
    return 1 + (truncation - 1) * codec.gaussian_error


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
    return torch.linalg.solve(gram, double(basis)).to(basis) @ targets.T
