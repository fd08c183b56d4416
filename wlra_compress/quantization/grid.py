"""The uniform grid: symmetric integer quantization, with a scale for each block of entries.

An entry is scale · (code - (2**bits - 1) / 2). The levels lie evenly about zero, so no zero point
is stored.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.quantization.codec import Codec, Encoded, Layout, Shape
from wlra_compress.quantization.feedback import Levels, round_with_feedback
from wlra_compress.quantization.packing import pack, row_bytes, unpack
from wlra_compress.quantization.weighting import Weighting, loss

GROUP_SIZES = (64, 256)
"""The numbers of neighbouring inputs that may share a scale. torch's own kernels take both."""
SCALE_DTYPE = torch.bfloat16
"""It has float32's range. Its few digits cost nothing, as codes are chosen after the scales."""

_GAUSSIAN_ERRORS = (0.363, 0.117, 0.0355, 0.0103, 0.0028, 7.2e-4, 1.8e-4, 4.5e-5)
"""By bits, measured on blocks of standard normal numbers."""
_GAUSSIAN_STEPS = (1.596, 0.996, 0.586, 0.335, 0.188, 0.104, 0.057, 0.031)
"""By bits, the step with the least squared error on standard normal numbers."""
_TIGHTEST_CLIPS = (0.15, 0.25, 0.35, 0.5, 0.6, 0.7, 0.8, 0.8)
"""By bits, the least share of a block's range that the search for its scale tries."""
_CLIPS = 10
_ROW_SHARING = 64
_CHUNK, _DEVICE_CHUNK = 2**17, 2**23
"""Entries at a time: as fit a CPU's cache, and as keep a GPU's launches few."""
_SAMPLED_ROWS = (64, 192)
"""For an estimate: the least, which wide matrices get, and the most."""

# Feedback pushes entries outward, where a coarse grid clips them. So, by bits, the scales are
# widened, and this power of feedback's gain is lost. Fitted on DistilBERT and distilgpt2.
_WIDENING = {1: 0.45, 2: 0.17, 3: 0.05}
_GAIN_LOST = (0.4, 0.15, 0.07, 0.04, 0.04, 0.04, 0.04, 0.04)

# Clipped errors can feed on each other. Up to these bits, a loss that is so many times the
# predicted one is tried again with more damping, which weakens the feedback.
_MOST_BITS_RETRIED, _RETRY_ABOVE = 3, 1.5
_RETRY_DAMPINGS = (1.0, 4.0, 16.0)


@dataclass(frozen=True)
class Grid(Codec):
    block_size: tuple[int, int] = (1, GROUP_SIZES[0])
    """The rows and columns that share a scale. Blocks at the far edges may be smaller."""

    name = "grid"

    @classmethod
    def offered(cls, factor: bool) -> list[Self]:
        groups = GROUP_SIZES[-1:] if factor else GROUP_SIZES
        return [cls(bits, (1, group)) for group in groups for bits in range(1, 9)]

    def for_shape(self, shape: Shape) -> Self:
        """Let as many short rows share a scale as fit in `_ROW_SHARING` entries."""
        block_size = max(1, _ROW_SHARING // shape[1]), min(shape[1], self.block_size[1])
        return type(self)(self.bits, block_size)

    def with_row_scales(self) -> Self:
        return type(self)(self.bits, (1, self.block_size[1]))

    def zero_rows(self, encoded: Encoded, rows: Tensor) -> Encoded:
        scale = encoded.tensors["scale"].masked_fill(rows[:, None], 0)
        return Encoded(
            encoded.tensors | {"scale": scale}, encoded.values.masked_fill(rows[:, None], 0)
        )

    def layout(self, shape: Shape) -> Layout:
        (n, d), (height, width) = shape, self.block_size
        limits = (self.bits, 8), (height, 2**16), (width, d)
        if not all(type(value) is int and 1 <= value <= most for value, most in limits):
            raise ValueError(f"{self.entry()} is no grid for a {shape} matrix")
        return {
            "codes": ((n, row_bytes(d, self.bits)), torch.uint8),
            "scale": ((-(-n // height), -(-d // width)), SCALE_DTYPE),
        }

    def encode(self, matrix: Tensor, rows: Weighting, columns: Weighting) -> Encoded:
        """Fix the scales, then round with error feedback along both sides."""
        gain = rows.feedback_gain * columns.feedback_gain
        scale, block_losses = fit_scales(matrix, self, rows.pivots, columns.pivots)
        scale = (scale * (1 + _WIDENING.get(self.bits, 0) * (1 - 1 / gain))).to(SCALE_DTYPE)
        scales = self.spread(scale.to(matrix.dtype), matrix.shape)
        positive = scales.clamp(min=torch.finfo(torch.float32).tiny)
        rounded = round_with_feedback(matrix, positive, self.nearest, rows, columns)
        if self.bits <= _MOST_BITS_RETRIED:
            predicted = block_losses.sum() * self.clipping_penalty(gain)
            best = loss(rounded - matrix, rows, columns)
            for damping in _RETRY_DAMPINGS:
                if best <= _RETRY_ABOVE * predicted:
                    break
                damped = rows.damped(damping), columns.damped(damping)
                retried = round_with_feedback(matrix, positive, self.nearest, *damped)
                if not (lower := loss(retried - matrix, rows, columns)) < best:
                    break
                rounded, best = retried, lower
        codes = (rounded / positive).add_(self.middle).round_().clamp_(0, 2**self.bits - 1)
        tensors = {"codes": pack(codes.to(torch.uint8), self.bits), "scale": scale}
        return Encoded(tensors, (codes - self.middle) * scales)

    def decode(
        self, tensors: Mapping[str, Tensor], columns: int, indices: Tensor, dtype: torch.dtype
    ) -> Tensor:
        height, group = self.block_size
        codes = F.embedding(indices, tensors["codes"])
        scale = F.embedding(indices // height, tensors["scale"]).to(dtype)
        levels = unpack(codes, self.bits, columns).to(dtype).sub_(self.middle)
        if columns % group == 0:
            return (levels.unflatten(-1, (-1, group)) * scale[..., None]).flatten(-2)
        # Padding to whole blocks and cutting back is miscompiled by torch 2.14's inductor.
        return levels * scale.index_select(-1, torch.arange(columns, device=codes.device) // group)

    def estimate_loss(self, matrix: Tensor, rows: Weighting, columns: Weighting) -> float:
        """Round a sample of the rows to nearest, and weigh the errors as feedback would."""
        wanted = max(_SAMPLED_ROWS[0], min(_SAMPLED_ROWS[1], _CHUNK // matrix.shape[1]))
        pivots, sample = rows.pivots, slice(None, None, max(1, len(matrix) // wanted))
        energies = torch.linalg.vector_norm(matrix, dim=1).square() * pivots
        share = (energies[sample].sum() / energies.sum()).where(energies[sample].any(), 1)
        sampled = fit_scales(matrix[sample], self, pivots[sample], columns.pivots)[1].sum()
        gain = rows.feedback_gain * columns.feedback_gain
        return float(sampled / share * self.clipping_penalty(gain))

    @property
    def gaussian_error(self) -> float:
        return _GAUSSIAN_ERRORS[self.bits - 1]

    @property
    def gaussian_step(self) -> float:
        return _GAUSSIAN_STEPS[self.bits - 1]

    def clipping_penalty(self, feedback_gain: float | Tensor) -> float | Tensor:
        return feedback_gain ** _GAIN_LOST[self.bits - 1]

    def entry(self) -> dict[str, Any]:
        # An entry that names no codec is a grid's.
        return {"bits": self.bits, "block_size": list(self.block_size)}

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> Self:
        return cls.from_numbers(entry["bits"], *entry["block_size"])

    def numbers(self) -> tuple[int, ...]:
        return self.bits, *self.block_size

    @classmethod
    def from_numbers(cls, *numbers: int) -> Self:
        bits, height, width = numbers
        return cls(bits, (height, width))

    @property
    def nearest(self) -> Levels:
        """What rounds values to their nearest levels, given positive scales."""
        return Levels(2 ** (self.bits - 1))

    @property
    def middle(self) -> float:
        """The code, halfway between two real ones, that stands for zero."""
        return (2**self.bits - 1) / 2

    def spread(self, scales: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Give each entry of a matrix of `shape` the scale of its block."""
        height, width = self.block_size
        spread = scales[:, None, :, None].expand(-1, height, -1, width)
        return spread.reshape(len(scales) * height, -1)[: shape[0], : shape[1]]

    def blocks(self, matrix: Tensor) -> Tensor:
        """Cut `matrix`, padded with zeros, into (down, across, entries)."""
        height, width = self.block_size
        padded = F.pad(matrix, (0, -matrix.shape[1] % width, 0, -len(matrix) % height))
        tiled = padded.unflatten(1, (-1, width)).unflatten(0, (-1, height))
        return tiled.transpose(1, 2).flatten(2)


def fit_scales(matrix: Tensor, grid: Grid, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Clip each block so that Σ rows[i]·columns[j]·error[i, j]² is least.

    Return the scales, and that sum for each block.
    """
    height = grid.block_size[0]
    step = height * max(
        1, (_CHUNK if matrix.is_cpu else _DEVICE_CHUNK) // (height * matrix.shape[1])
    )
    chunks = zip(matrix.split(step), rows.split(step), strict=True)
    found = [_clip(grid.blocks(m), grid.blocks(w.outer(columns)), grid) for m, w in chunks]
    scales, errors = zip(*found, strict=True)
    return torch.cat(scales), torch.cat(errors)


def _clip(blocks: Tensor, weights: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    absmax = blocks.abs().amax(2, keepdim=True) / grid.middle
    tiny, tried, errors = torch.finfo(torch.float32).tiny, [], []
    for index in range(_CLIPS):
        scales = absmax * _TIGHTEST_CLIPS[grid.bits - 1] ** (index / (_CLIPS - 1))
        rounded = grid.nearest(blocks, scales.clamp(min=tiny))
        errors.append(rounded.sub_(blocks).square_().mul_(weights).sum(2))
        tried.append(scales)
    least, best = torch.stack(errors, 2).min(2, keepdim=True)
    return torch.cat(tried, 2).gather(2, best)[..., 0], least[..., 0]
