"""Trains packed matrices through continuous copies of their scales and codes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.kernels.plain import Matrix
from wlra_compress.layers.matrices import EntropyMatrix, GridMatrix, Latent, QuantizedMatrix
from wlra_compress.quantization.grid import SCALE_DTYPE
from wlra_compress.quantization.packing import pack, unpack
from wlra_compress.training.adam import Rate, peak_rate
from wlra_compress.training.coded import LatentIntegers, SameSize, vector_rounder

SCALE_RATE = 0.3
CODE_RATE = 0.25
"""Peak rates for Adam, times the square root of the number of steps."""
LEAST_STEPS_FOR_CODES = 200
"""In fewer steps hardly a code would move by a whole level, so their memory is spared."""


class LatentMatrix:
    """A packed matrix whose forward pass rounds, and whose backward pass goes straight through."""

    def __init__(self, packed: GridMatrix, with_codes: bool) -> None:
        self._packed, self._grid = packed, packed.codec
        self._scale = packed.scale.float()
        self.growth = torch.zeros_like(self._scale, requires_grad=True)
        """The log of each scale's change, in units that are as fine as the grid."""
        self._stored = unpack(packed.codes, self._grid.bits, packed.shape[1]).to(torch.uint8)
        self.codes = self._stored.float().requires_grad_() if with_codes else None

    def matrix(self, packed: Matrix) -> Tensor:
        if self.codes is None:
            codes = self._stored.float()
        else:
            codes = self.codes + (self._rounded_codes() - self.codes).detach()
        scale = self._new_scale()
        scale = scale + (scale.to(SCALE_DTYPE) - scale).detach()
        levels, (height, width) = codes.sub_(self._grid.middle), self._grid.block_size
        if height == 1 and levels.shape[1] % width == 0:
            return (levels.unflatten(1, (-1, width)) * scale[..., None]).flatten(1)
        return levels * self._grid.spread(scale, self._packed.shape)

    def tensors(self) -> list[Tensor]:
        return [self.growth] if self.codes is None else [self.growth, self.codes]

    @torch.no_grad()
    def store(self) -> None:
        self._packed.scale.copy_(self._new_scale())
        if self.codes is not None:
            self._packed.codes.copy_(pack(self._rounded_codes().to(torch.uint8), self._grid.bits))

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
) -> Iterator[None]:
    """Let `train` take `steps` on the scales and codes of `matrices`, and then without the codes.

    Moving codes gains most where the grid is coarse. Elsewhere it can spoil errors that were
    made to cancel. The file of `model`, which holds the matrices, keeps its size.
    """
    round_vectors = vector_rounder(model)
    moves_codes = matrices and steps >= LEAST_STEPS_FOR_CODES
    for with_codes in (True, False) if moves_codes else (False,):
        latents = {m: LatentMatrix(m, with_codes) for m in matrices if isinstance(m, GridMatrix)}
        rates = [Rate(x.growth, peak_rate(SCALE_RATE, steps), "scales") for x in latents.values()]
        codes = (latent.codes for latent in latents.values() if latent.codes is not None)
        rates += [Rate(each, peak_rate(CODE_RATE, steps)) for each in codes]
        coded = {
            m: LatentIntegers(m) for m in matrices if isinstance(m, EntropyMatrix) and with_codes
        }
        same_size, peak = SameSize(list(coded.values())), peak_rate(CODE_RATE, steps)
        rates += [Rate(each.codes, peak, project=same_size) for each in coded.values()]
        with _standing_in(latents), _standing_in(coded):
            train(rates)
        for latent in latents.values():
            latent.store()
        same_size.store()
        round_vectors()
        yield


@contextmanager
def _standing_in(latents: Mapping[Any, Latent]) -> Iterator[None]:
    with ExitStack() as stack:
        for matrix, latent in latents.items():
            stack.callback(matrix.set_latent, None)
            matrix.set_latent(latent)
        yield
