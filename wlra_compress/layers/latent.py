"""Latent weights: floats beside a quantized matrix, which any optimizer can train.

Each forward pass rounds them, and the backward pass goes straight through the rounding. They are
in the units of the weights, so a loop's learning rate and weight decay mean what they did. The
steps between the levels are not trained. They follow the size of the weights.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.layers.codes import HoldsCodes, plain
from wlra_compress.lowrank.precision import working_dtype
from wlra_compress.quantization import entropy
from wlra_compress.quantization.bisection import bisect
from wlra_compress.quantization.grid import SCALE_DTYPE
from wlra_compress.quantization.packing import pack
from wlra_compress.quantization.symbols import LARGEST

_SAMPLE = 2**14
_OCTAVES, _HALVINGS = 4, 9
"""The search for an entropy-coded matrix's step: how far it may grow, and how finely."""


class Repacked(NamedTuple):
    """Latent weights, encoded again."""

    tensors: dict[str, Tensor]
    """The codec's tensors that have changed."""
    growth: Tensor | float = 1.0
    """What the gain is to be multiplied by."""


class LatentWeights(HoldsCodes):
    """The latent weights of one matrix. Methods take it as it was `packed` when training began."""

    anchor: Tensor
    """What the rounding keeps as it was at the start."""

    def __init__(self, values: Tensor, anchor: Tensor) -> None:
        super().__init__()
        self.values = nn.Parameter(values.detach().clone())
        self.register_buffer("anchor", anchor.detach().clone())

    @classmethod
    def anchor_of(cls, values: Tensor, packed: PackedMatrix) -> Tensor:
        """Return the `anchor` with which `values` round to the matrix `packed`."""
        raise NotImplementedError

    def rounded(self, packed: PackedMatrix) -> Tensor:
        """Return the weights on their nearest levels, with no gradient."""
        raise NotImplementedError

    def repacked(self, packed: PackedMatrix, coarser: float = 1.0) -> Repacked:
        """Encode what `rounded` gives. Entropy coding can take a step that is `coarser`."""
        raise NotImplementedError

    def matrix(self, packed: PackedMatrix) -> Tensor:
        """Return the rounded weights, and pass their gradient on as if nothing were rounded."""
        return self.rounded(packed) + (self.values - self.values.detach())

    def tensors(self) -> list[Tensor]:
        return [self.values]

    def own_numbers(self) -> int:
        return 0


class LatentGrid(LatentWeights):
    """Latent weights on a uniform grid. Each block's scale keeps its ratio to the block's norm.

    A block of zeros has no such ratio, and takes the best one for normally distributed weights.
    """

    @classmethod
    def anchor_of(cls, values: Tensor, packed: PackedMatrix) -> Tensor:
        values, grid = _evened(values, packed), packed.grid
        norms, entries = grid.blocks(values).norm(dim=2), grid.blocks(torch.ones_like(values))
        return (packed.scale / norms).where(norms > 0, grid.gaussian_step / entries.norm(dim=2))

    def rounded(self, packed: PackedMatrix) -> Tensor:
        levels, _, scales = self._levels(packed)
        return levels * scales * _columns(packed)

    def repacked(self, packed: PackedMatrix, coarser: float = 1.0) -> Repacked:
        levels, scale, _ = self._levels(packed)
        codes = (levels + packed.grid.middle).to(torch.uint8)
        return Repacked({"codes": pack(codes, packed.grid.bits), "scale": scale})

    def scale(self, packed: PackedMatrix) -> Tensor:
        """Return the scale of each block."""
        return (self.anchor * packed.grid.blocks(_evened(self.values, packed)).norm(dim=2)).to(
            SCALE_DTYPE
        )

    def _levels(self, packed: PackedMatrix) -> tuple[Tensor, Tensor, Tensor]:
        values, grid, scale = _evened(self.values, packed), packed.grid, self.scale(packed)
        scales = grid.spread(scale.to(values.dtype), values.shape)
        steps = values / scales.masked_fill(scales == 0, 1)
        return (steps.floor() + 0.5).clamp(-grid.middle, grid.middle), scale, scales


class LatentEntropy(LatentWeights):
    """Entropy-coded latent weights. Their step grows until the integers are no larger than before.

    Their sum of magnitudes stands for the stream's size. It is the first number of the `anchor`.
    The second is the width of the layer's bias in the file, or 0.
    """

    @classmethod
    def anchor_of(cls, values: Tensor, packed: PackedMatrix) -> Tensor:
        total = _sample(_in_steps(values, packed)).round().sum().long()
        return torch.stack([total, torch.zeros_like(total)])

    def rounded(self, packed: PackedMatrix) -> Tensor:
        integers, step = self._integers(packed, 1.0)
        return integers * (step * packed.scale.to(step.dtype)) * _columns(packed)

    def repacked(self, packed: PackedMatrix, coarser: float = 1.0) -> Repacked:
        integers, step = self._integers(packed, coarser)
        scales = packed.scale.float().flatten(), _columns(packed).float().flatten()
        return Repacked(entropy.stored(integers.int(), *scales, packed.grid.bits).tensors, step)

    def _integers(self, packed: PackedMatrix, coarser: float) -> tuple[Tensor, Tensor]:
        targets = _in_steps(self.values, packed)
        sample, zero = _sample(targets), targets.new_zeros(())

        def fits(octaves: Tensor) -> Tensor:
            return (sample / octaves.exp2()).round().sum() <= plain(self.anchor)[0]

        high = bisect(fits, zero + _OCTAVES, _OCTAVES, _HALVINGS)
        step = zero.where(fits(zero), high).exp2() * coarser
        return (targets / step).round().clamp(-LARGEST, LARGEST), step


def _wide(values: Tensor) -> Tensor:
    return values.detach().to(working_dtype(values.dtype))


def _columns(packed: PackedMatrix) -> Tensor:
    return packed.scale.new_ones(()) if packed.column_scale is None else packed.column_scale


def _evened(values: Tensor, packed: PackedMatrix) -> Tensor:
    return _wide(values) if packed.column_scale is None else _wide(values) / packed.column_scale


def _in_steps(values: Tensor, packed: PackedMatrix) -> Tensor:
    return _wide(values) / packed.scale / _columns(packed)


def _sample(targets: Tensor) -> Tensor:
    """Return the magnitudes of some entries, from all rows and columns."""
    return targets.flatten()[:: targets.numel() // _SAMPLE | 1].abs()
