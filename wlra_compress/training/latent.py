"""Trains packed matrices through continuous copies of their scales and codes."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.layers.latent import LatentGrid, straight_through
from wlra_compress.layers.matrices import EntropyMatrix, GridMatrix, Latent, QuantizedMatrix
from wlra_compress.quantization.entropy import integers_of
from wlra_compress.quantization.grid import SCALE_DTYPE
from wlra_compress.quantization.packing import pack, unpack
from wlra_compress.training.adam import RELATIVE_RATE, Rate, peak_rate
from wlra_compress.training.coded import LatentIntegers, store_integers, vector_rounder

SCALE_RATE = 0.3
CODE_RATE = 0.25
"""Peak rates for Adam, times the square root of the number of steps."""
LEAST_STEPS_FOR_CODES = 200
"""In fewer steps hardly a code would move by a whole level, so their memory is spared."""


class LatentMatrix:
    """A packed matrix whose forward pass rounds, and whose backward pass goes straight through."""

    def __init__(self, packed: GridMatrix, with_codes: bool, with_zeros: bool) -> None:
        self._packed, self._grid = packed, packed.codec
        self._scale = packed.scale.float()
        self.growth = torch.zeros_like(self._scale, requires_grad=True)
        """The log of each scale's change, in units that are as fine as the grid."""
        self._stored = unpack(packed.codes, self._grid.bits, packed.shape[1]).to(torch.uint8)
        self.codes = self._stored.float().requires_grad_() if with_codes else None
        self._fresh: LatentGrid | None = None
        """Latent weights for the blocks of zeros, whose scales no factor can grow."""
        if with_zeros:
            zeros = self._scale.new_zeros(packed.shape)
            self._fresh = LatentGrid(zeros, LatentGrid.anchor_of(zeros, packed.packed()))

    def matrix(self, packed: PackedMatrix) -> Tensor:
        if self._fresh is None:
            return self._scaled_levels()
        return self._fresh.matrix(packed).where(self._in_zero_blocks(), self._scaled_levels())

    def _in_zero_blocks(self) -> Tensor:
        return self._grid.spread(self._scale == 0, self._packed.shape)

    def _scaled_levels(self) -> Tensor:
        if self.codes is None:
            codes = self._stored.float()
        else:
            codes = straight_through(self.codes, self._rounded_codes())
        scale = self._new_scale()
        scale = straight_through(scale, scale.to(SCALE_DTYPE))
        levels, (height, width) = codes.sub_(self._grid.middle), self._grid.block_size
        if height == 1 and levels.shape[1] % width == 0:
            return (levels.unflatten(1, (-1, width)) * scale[..., None]).flatten(1)
        return levels * self._grid.spread(scale, self._packed.shape)

    def tensors(self) -> list[Tensor]:
        codes = [] if self.codes is None else [self.codes]
        return [self.growth, *codes, *(self._fresh.tensors() if self._fresh else [])]

    def rates(self, steps: int) -> list[Rate]:
        rates = [Rate(self.growth, peak_rate(SCALE_RATE, steps), "scales")]
        if self.codes is not None:
            rates.append(Rate(self.codes, peak_rate(CODE_RATE, steps)))
        if self._fresh is not None:
            # Blocks of zeros take the size of the other blocks, or that of a new layer's weights.
            others = self._scaled_levels().detach()[~self._in_zero_blocks()]
            size = others.square().mean().sqrt() if len(others) else self._packed.shape[1] ** -0.5
            rates.append(Rate(self._fresh.values, peak_rate(RELATIVE_RATE * float(size), steps)))
        return rates

    @torch.no_grad()
    def store(self) -> None:
        scale, bits = self._new_scale(), self._grid.bits
        codes = self._stored if self.codes is None else self._rounded_codes().to(torch.uint8)
        if self._fresh is not None:
            fresh = self._fresh.repacked(self._packed.packed()).tensors
            scale = scale + fresh["scale"]
            codes = unpack(fresh["codes"], bits, codes.shape[1]).where(
                self._in_zero_blocks(), codes
            )
        self._packed.scale.copy_(scale)
        self._packed.codes.copy_(pack(codes, bits))

    def _new_scale(self) -> Tensor:
        return self._scale * (self.growth * 2.0 ** (2 - self._grid.bits)).exp()

    def _rounded_codes(self) -> Tensor:
        assert self.codes is not None
        # Kept within half a level of the grid, a code at its end can still come back.
        top = 2**self._grid.bits - 1
        return self.codes.detach().clamp_(-0.49, top + 0.49).round()


def quantized_attempts(
    model: nn.Module,
    matrices: Sequence[QuantizedMatrix],
    steps: int,
    train: Callable[[list[Rate]], None],
    zeros_learn: Collection[QuantizedMatrix] = (),
) -> Iterator[None]:
    """Let `train` take `steps` on the scales and codes of `matrices`, and then without the codes.

    It yields after each attempt, once the result is packed, so that the caller can validate it.

    Moving codes gains most where the grid is coarse. Elsewhere it can spoil errors that were
    made to cancel. The file of `model`, which holds the matrices, keeps its size. Blocks of zeros
    stay zero, except in the matrices of `zeros_learn`.
    """
    round_vectors = vector_rounder(model)
    moves_codes = bool(matrices) and steps >= LEAST_STEPS_FOR_CODES
    blank = set(filter(_has_zeros_to_learn, zeros_learn))
    attempts = [(moves_codes, blank)] if moves_codes or blank else []
    for with_codes, growing in [*attempts, (False, set())]:
        grids = (matrix for matrix in matrices if isinstance(matrix, GridMatrix))
        latents = {m: LatentMatrix(m, with_codes, m in growing) for m in grids}
        rates = [rate for latent in latents.values() for rate in latent.rates(steps)]
        coded = {
            m: LatentIntegers(
                m, CODE_RATE if with_codes else 0, RELATIVE_RATE if m in growing else 0
            )
            for m in matrices
            if isinstance(m, EntropyMatrix) and (with_codes or m in growing)
        }
        rates += [Rate(x.moves, peak_rate(1, steps)) for x in coded.values()]
        with _standing_in(latents), _standing_in(coded):
            train(rates)
        for latent in latents.values():
            latent.store()
        store_integers(coded)
        round_vectors()
        yield


def _has_zeros_to_learn(matrix: QuantizedMatrix) -> bool:
    """Tell whether more of its rows have a block of zeros than a padding row accounts for."""
    if isinstance(matrix, GridMatrix):
        rows = (matrix.scale == 0).any(1)
    elif isinstance(matrix, EntropyMatrix):
        rows = ~integers_of(matrix.stored()).any(1)
    else:
        return False
    return int(rows.sum()) > (1 if matrix.has_padding else 0)


@contextmanager
def _standing_in(latents: Mapping[Any, Latent]) -> Iterator[None]:
    with ExitStack() as stack:
        for matrix, latent in latents.items():
            stack.callback(matrix.set_latent, None)
            matrix.set_latent(latent)
        yield
