"""llama.cpp's quantized types, as codecs.

In each, an entry is scale · level + offset, and a *group* of neighbouring inputs shares the scale
and the offset. Those are float16, or else small integers times the float16 *units* of a block of
256 inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.deploy.gguf.search import estimate_loss, quantize
from wlra_compress.quantization.codec import Codec, Encoded, Layout, Shape
from wlra_compress.quantization.weighting import Weighting

_NON_LINEAR = (-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113)
_HALF_RANGE = 2.0**-24, 65504.0

_SIDE = 4
"""Each group tries the square of this many scales. Twice as many would gain 1%."""
_CLIPS = {3: (-0.5, 1.0), 4: (-0.8, 1.0), 5: (-1.5, 1.0), 6: (-3.0, 1.0), 8: (-10.0, 1.0)}
"""By bits, the range of steps by which candidates let a group's extreme pass the last level."""
_OFFSET_CLIPS = {2: (0.0, 0.45), 4: (-0.15, 0.5), 5: (-0.25, 0.5)}
"""The ranges of such steps for the types that have offsets, which clip at both ends."""
_UNEVEN_FACTORS = 0.93, 1.09
"""For uneven levels, the range of factors on the scale that just covers a group."""
_HEADROOM = 1.08
"""Units leave room for scales that much larger, since error feedback pushes entries outward.
These four were fitted to the weighted loss of one layer of distilgpt2."""


@dataclass(frozen=True)
class BlockType(Codec):
    """One of llama.cpp's types, whose blocks take `block_bytes` each."""

    label: str
    """The type's name in llama.cpp."""
    block_bytes: int
    picoseconds: int
    """The time that each weight takes when llama.cpp generates a token."""
    group: int = 32
    multiples: tuple[int, int] | None = None
    """The least and the most units in a scale, if it has units."""
    has_offsets: bool = False

    name = "ggml"

    @property
    def block(self) -> int:
        """How many neighbouring inputs share a block."""
        return 256 if self.multiples else self.group

    @cached_property
    def is_even(self) -> bool:
        """Whether its levels are evenly spaced."""
        return not self.label.startswith("IQ")

    @cached_property
    def levels(self) -> tuple[int, ...]:
        """The level that each code stands for."""
        if not self.is_even:
            return _NON_LINEAR
        first = 0 if self.has_offsets else -(2 ** (self.bits - 1))
        # llama.cpp's kernels negate bytes, which -128 would not survive.
        return tuple(range(max(first, -127), first + 2**self.bits))

    def layout(self, shape: Shape) -> Layout:
        """The tensors are unpacked, which is quick to decode. `packing.py` makes a file's bytes."""
        n, d = shape
        return {
            "levels": (shape, torch.int8),
            "scales": ((n, d // self.group), torch.float32),
            "offsets": ((n, d // self.group * self.has_offsets), torch.float32),
            "units": ((n, 2 * d // self.block if self.multiples else 0), torch.float16),
        }

    def nbytes(self, shape: Shape) -> int:
        return shape[0] * shape[1] // self.block * self.block_bytes

    def numbers(self) -> tuple[int, ...]:
        return self.bits, self.block_bytes

    def encode(self, matrix: Tensor, rows: Weighting, columns: Weighting) -> Encoded:
        units = self.units(matrix)
        levels, scales, offsets = quantize(matrix, units, self, rows, columns)
        tensors = {"levels": levels.to(torch.int8), "scales": scales.float()}
        tensors["offsets"] = (offsets if self.has_offsets else offsets[:, :0]).float()
        units = units[:, :: self.block // self.group].flatten(1)
        tensors["units"] = (units if self.multiples else units[:, :0]).half()
        everything = torch.arange(len(matrix), device=matrix.device)
        return Encoded(tensors, self.decode(tensors, matrix.shape[1], everything, matrix.dtype))

    def decode(
        self, tensors: Mapping[str, Tensor], columns: int, indices: Tensor, dtype: torch.dtype
    ) -> Tensor:
        def rows(name: str) -> Tensor:
            return F.embedding(indices, tensors[name]).to(dtype)

        values = rows("levels").unflatten(-1, (-1, self.group)).mul_(rows("scales")[..., None])
        return (values.add_(rows("offsets")[..., None]) if self.has_offsets else values).flatten(-2)

    def estimate_loss(self, matrix: Tensor, rows: Weighting, columns: Weighting) -> float:
        return estimate_loss(matrix, self, rows, columns)

    def units(self, matrix: Tensor) -> Tensor:
        """Return (n, groups, 2): the units of the scales and offsets of `matrix`, or else ones."""
        groups = matrix.unflatten(1, (-1, self.group))
        if not self.multiples:
            return matrix.new_ones(()).expand(*groups.shape[:2], 2)
        low, high = groups.amin(2).clamp_(max=0), groups.amax(2)
        if self.has_offsets:
            scales = (high - low) / self.levels[-1]
        else:
            scales = high.maximum(-low) / -self.levels[0]
        count = self.block // self.group
        largest = torch.stack([scales, -low], 2).unflatten(1, (-1, count)).amax(2)
        return _half(largest * (_HEADROOM / self.multiples[1])).repeat_interleave(count, 1)

    def candidates(self, low: Tensor, high: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """List the scales and offsets that `units` allow, for groups from `low` to `high`.

        The bounds are (tiles, 1, rows), and the results (tiles, candidates, rows).
        """
        first, last = self.levels[0], self.levels[-1]

        def spaced(ends: tuple[float, float], count: int) -> Tensor:
            return torch.linspace(*ends, count, dtype=low.dtype, device=low.device)[:, None]

        if self.has_offsets:
            low = low.clamp(max=0) if self.multiples else low
            clips, step = spaced(_OFFSET_CLIPS[self.bits], _SIDE), (high - low) / last
            offsets = low + step * clips.repeat_interleave(_SIDE, 0)
            if self.multiples:
                unit = units[..., 1]
                offsets = (offsets / unit).round_().clamp_(-self.multiples[1], 0).mul_(unit)
            else:
                offsets = offsets.clamp_(-_HALF_RANGE[1], _HALF_RANGE[1]).half().to(low.dtype)
            scales = (high - step * clips.repeat(_SIDE, 1) - offsets).clamp_(min=0) / last
            return self._storable(scales, units[..., 0]), offsets
        # The levels reach further below zero than above, and a negative scale turns them round.
        upright, turned = (high / last).maximum(low / first), (low / last).minimum(high / first)
        if self.is_even:
            shrink = first / (first - spaced(_CLIPS[self.bits], _SIDE**2))
            scales = upright.where(upright <= -turned, turned) * shrink
        else:
            shrink = spaced(_UNEVEN_FACTORS, _SIDE**2 // 2)
            scales = torch.cat([upright * shrink, turned * shrink], 1)
        return self._storable(scales, units[..., 0]), scales.new_zeros(()).expand_as(scales)

    def _storable(self, scales: Tensor, unit: Tensor) -> Tensor:
        """Round scales, to anything but zero."""
        if not self.multiples:
            return _half(scales.abs()).copysign_(scales)
        counts = (scales / unit).abs_().round_().clamp_(min=1).copysign_(scales)
        return counts.clamp_(*self.multiples).mul_(unit)

    def nearest(self, values: Tensor) -> Tensor:
        """Round `values`, which are in steps of their scale, to the nearest levels."""
        first, last = self.levels[0], self.levels[-1]
        if self.is_even:
            return values.round().clamp_(first, last)
        places = values.clamp(first, last).sub_(first).mul_(2).int()
        table = _nearest_by_halves(values.dtype, values.device)
        return table.index_select(0, places.flatten()).view_as(values)


@cache
def _nearest_by_halves(dtype: torch.dtype, device: torch.device) -> Tensor:
    """The levels are integers, so the nearest one changes only at multiples of a half."""
    levels = torch.tensor(_NON_LINEAR, dtype=dtype, device=device)
    middles = torch.arange(_NON_LINEAR[0] + 0.25, _NON_LINEAR[-1] + 0.5, 0.5, device=device)
    return levels[(middles[:, None] - levels).abs().argmin(1)]


def _half(sizes: Tensor) -> Tensor:
    return sizes.clamp(*_HALF_RANGE).half().to(sizes.dtype)


TYPES = {
    each.label: each
    for each in (
        BlockType(2, "Q2_K", 84, 30, group=16, multiples=(1, 15), has_offsets=True),
        BlockType(3, "Q3_K", 110, 43, group=16, multiples=(-32, 31)),
        BlockType(4, "IQ4_XS", 136, 45, multiples=(-32, 31)),
        BlockType(4, "Q4_0", 18, 33),
        BlockType(4, "IQ4_NL", 18, 33),
        BlockType(4, "Q4_K", 144, 33, multiples=(1, 63), has_offsets=True),
        BlockType(4, "Q4_1", 20, 48, has_offsets=True),
        BlockType(5, "Q5_0", 22, 48),
        BlockType(5, "Q5_K", 176, 44, multiples=(1, 63), has_offsets=True),
        BlockType(5, "Q5_1", 24, 53, has_offsets=True),
        BlockType(6, "Q6_K", 210, 39, group=16, multiples=(-128, 127)),
        BlockType(8, "Q8_0", 34, 47),
    )
}
"""From the smallest up. The times are from `scripts/benchmark_gguf.py --types`, on one core with
AVX-512. Only their ratios matter: the fastest types are those that llama.cpp repacks on loading."""
FLOAT_PICOSECONDS = 73
"""The same time for a weight that stays in 16 bits."""
