"""The entropy-coded quantizer: round W∘A to integers Z, and keep W⁻¹∘Z for a W of rank 1.

After error feedback, an error e at (i, j) costs (gᵢ·cⱼ·e)², for g and c the diagonals of L_G and
L_C. So W = g·cᵀ, and a caller who wants the step Δ divides L_G by it. Nothing is clipped, zero is
a level, and there are no block scales. In memory Z has a fixed width, and `coding/` entropy-codes
it for the file.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from wlra_compress.quantization import integers as fixed
from wlra_compress.quantization.codec import Codec, Encoded, Layout, Shape
from wlra_compress.quantization.feedback import Levels, round_with_feedback
from wlra_compress.quantization.grid import SCALE_DTYPE
from wlra_compress.quantization.packing import row_bytes
from wlra_compress.quantization.symbols import CLASSES, LARGEST
from wlra_compress.quantization.weighting import Weighting

PRICE = math.log(2) / 6
"""The Lagrange multiplier: the squared error that a bit is worth, at a step of 1."""
RECORD = "entropy_shape"
"""The empty tensor of shape (0, columns, bits), by which `encode` tells the width that it found."""
HEADER_BYTES = 48
"""About what a stream takes besides its integers, scales and classes."""

_OCTAVE = 128
"""In the bit patterns of bfloat16, which serve as logarithms of the scales."""
_MOST_DRIFT = 7
"""In the same patterns: less than half of the finest spacing."""
_PRICE_SHARE = 0.5
"""Rounding uses this share of `PRICE`, since feedback hands a larger error on to later entries and
so raises their bits. Fitted on the MNIST MLP and distilgpt2."""

nearest = Levels(0)


@dataclass(frozen=True)
class Entropy(Codec):
    bits: int = 8
    """The width of the codes in memory. `encode` finds it, whatever a plan says."""

    name = "entropy"

    @classmethod
    def offered(cls, factor: bool) -> list[Self]:
        return []

    def layout(self, shape: Shape) -> Layout:
        if type(self.bits) is not int or not 1 <= self.bits <= 8:
            raise ValueError(f"{self.bits} is no width from 1 to 8")
        n, d = shape
        return {
            "codes": ((n, row_bytes(d, self.bits)), torch.uint8),
            "outliers": (None, torch.int32),
            "scale": ((n, 1), SCALE_DTYPE),
            "column_scale": ((1, d), SCALE_DTYPE),
            "row_classes": ((n, 1), torch.uint8),
            "column_classes": ((1, d), torch.uint8),
        }

    def nbytes(self, shape: Shape) -> int:
        """Return a size that can always be met: one bit for each entry."""
        return HEADER_BYTES + math.ceil(math.prod(shape) / 8)

    def count_rows(self, tensors: Mapping[str, Tensor]) -> int:
        return len(tensors["codes"])

    def encode(self, matrix: Tensor, rows: Weighting, columns: Weighting) -> Encoded:
        """Fix the scales, then round by error plus `PRICE` times bits, with error feedback."""
        n, d = matrix.shape
        column_scale = columns.pivots.rsqrt()
        typical = column_scale.median()
        column_scale = _coarsened(column_scale / typical, n).to(matrix.dtype)
        # No scale is so fine that an integer would outgrow the format.
        finest = (matrix / column_scale).abs().amax(1) * (4 / LARGEST)
        scale = _coarsened((rows.pivots.rsqrt() * typical).maximum(finest), d).to(matrix.dtype)
        targets = matrix / scale[:, None] / column_scale
        # In these units every level is an integer, so `nearest` gets shrinkages and no scales.
        sides = rows.rescaled(scale), columns.rescaled(column_scale)
        rounded = round_with_feedback(targets, shrinkage(variances(targets)), nearest, *sides)
        return stored(rounded.round_().clamp_(-LARGEST, LARGEST).int(), scale, column_scale)

    def decode(
        self, tensors: Mapping[str, Tensor], columns: int, indices: Tensor, dtype: torch.dtype
    ) -> Tensor:
        levels = fixed.take(tensors["codes"], tensors["outliers"], self.bits, columns, indices)
        return levels * tensors["scale"][indices].to(dtype) * tensors["column_scale"][0].to(dtype)

    def zero_rows(self, encoded: Encoded, rows: Tensor) -> Encoded:
        tensors, dtype = encoded.tensors, encoded.values.dtype
        scales = tensors["scale"][:, 0].to(dtype), tensors["column_scale"][0].to(dtype)
        return stored(integers_of(tensors).masked_fill_(rows[:, None], 0), *scales)


def variances(targets: Tensor) -> Tensor:
    """Model each entry's mean square as a number of its row times one of its column."""
    squares = targets.square()
    return squares.mean(1, keepdim=True) * (squares.mean(0) / squares.mean().clamp(min=1e-30))


def shrinkage(variances: Tensor) -> Tensor:
    """Return the α for which round(α·t) minimizes (t - z)² + price·bits(z), if z is normal."""
    variances = variances + 1 / 12
    return variances / (variances + _PRICE_SHARE / 12)


def stored(
    integers: Tensor, scale: Tensor, column_scale: Tensor, bits: int | None = None
) -> Encoded:
    """Make the codec's tensors for (n, d) `integers` and their (n,) and (d,) scales."""
    (n, d), magnitudes = integers.shape, integers.abs()
    if not magnitudes.any():
        scale, column_scale = (s.median().expand_as(s) for s in (scale, column_scale))
    codes, outliers = fixed.split(integers, bits := bits or fixed.narrowest(integers))
    tensors = {
        "codes": codes,
        "outliers": outliers,
        "scale": scale.to(SCALE_DTYPE)[:, None].contiguous(),
        "column_scale": column_scale.to(SCALE_DTYPE)[None].contiguous(),
        "row_classes": _classes(magnitudes.sum(1), scale, d)[:, None],
        "column_classes": _classes(magnitudes.sum(0), column_scale, n)[None],
        RECORD: codes.new_empty(0, d, bits),
    }
    return Encoded(tensors, integers * scale[:, None] * column_scale)


def integers_of(tensors: Mapping[str, Tensor]) -> Tensor:
    """Undo `stored`."""
    _, columns, bits = tensors[RECORD].shape
    return fixed.join(tensors["codes"], tensors["outliers"], bits, columns)


def patterns(scales: Tensor) -> Tensor:
    """Return the bit patterns of `scales` in bfloat16, flat and as int32."""
    return scales.to(SCALE_DTYPE).flatten().view(torch.int16).int()


def half_octaves(scales: Tensor) -> Tensor:
    return patterns(scales) // (_OCTAVE // 2)


def without_drift(scales: Tensor, entries: int) -> Tensor:
    """Undo the rounding errors that a moving average in bfloat16 leaves in `scales`.

    A stream holds only evenly spaced ones. Scales that have changed by more stay as they are.
    """
    even = _coarsened(scales, entries)
    return even if (patterns(even) - patterns(scales)).abs().max() <= _MOST_DRIFT else scales


def _spacing(entries: int) -> float:
    """Return how finely, in octaves, to store a number that so many `entries` share.

    A spacing u costs each entry u²·ln(2) / 12 bits, and halving it costs the number one bit.
    """
    return 2.0 ** min(1, max(-3, round(-math.log2(entries * PRICE * math.log(2)) / 2)))


def _coarsened(scales: Tensor, entries: int) -> Tensor:
    """Round `scales` to few values, whose bit patterns are evenly spaced about the median's."""
    logs, unit = patterns(scales.clamp(2.0**-100, 2.0**100)), int(_OCTAVE * _spacing(entries))
    middle, reach = logs.median(), 15 * _OCTAVE // unit
    logs = middle + unit * ((logs - middle) / unit).round().clamp(-reach, reach)
    return logs.short().view(SCALE_DTYPE)


def _classes(sums: Tensor, scales: Tensor, entries: int) -> Tensor:
    """Turn the sums of magnitudes of rows, or of columns, into classes.

    The stream holds a class plus its scale's logarithm. That is the size of the weights
    themselves, which varies little, and it is what gets rounded.
    """
    # A sum is a noisy estimate, so it gets half the precision that a scale does.
    logs, unit = half_octaves(scales), max(1, 4 * _spacing(entries))
    sizes = 2 * (sums + 0.5).log2() + logs
    classes = unit * ((sizes - sizes.median()) / unit).round() - logs
    return (classes - classes.min()).clamp(max=CLASSES - 1).to(torch.uint8)
