"""Trains the integers of entropy-coded matrices, and keeps their file at its size."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.layers.coding import vectors
from wlra_compress.layers.coding.stream import write_matrix
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.latent import straight_through
from wlra_compress.layers.matrices import EntropyMatrix, quantized_matrices
from wlra_compress.quantization import entropy, symbols
from wlra_compress.quantization.bisection import bisect

_PROJECTIONS = 50
"""How often in a run the size is checked."""
_ROUGH, _FINE = 5, 10
"""The halvings in the search for a shrinkage: while training, and at its end."""


class LatentIntegers:
    """A matrix whose forward pass rounds, and whose backward pass goes straight through.

    A unit of `moves` shifts an integer by `pace`. In a row of zeros, it shifts it by `zero_pace`
    times the typical integer of the other rows, since such a row has all of its way to go.
    """

    def __init__(self, packed: EntropyMatrix, pace: float, zero_pace: float) -> None:
        self._packed, self._stored = packed, dict(packed.named_buffers())
        self._scales = packed.scale.float(), packed.column_scale.float()
        self._start = entropy.integers_of(self._stored).float()
        self.moves = torch.zeros_like(self._start, requires_grad=True)
        filled = self._start.any(1, keepdim=True)
        typical = self._start.norm() / (filled.sum().clamp(min=1) * packed.shape[1]).sqrt()
        self._pace = torch.where(filled, pace, zero_pace * typical)

    def matrix(self, packed: PackedMatrix) -> Tensor:
        codes = self._codes()
        return straight_through(codes, codes.round()) * self._scales[0] * self._scales[1]

    def tensors(self) -> list[Tensor]:
        return [self.moves]

    def shrunk(self, amount: float, octaves: float = 0) -> Tensor:
        """Move the codes toward zero, each by what its bits would gain from that.

        Before that, the step between the levels grows by so many `octaves`.
        """
        codes = self._codes().detach() / 2**octaves
        return codes * (-amount / (1 + 12 * entropy.variances(codes))).exp_()

    def shrink(self, amount: float) -> None:
        self._start = self.shrunk(amount)
        self.moves.detach().zero_()

    def count_bits(self, amount: float) -> float:
        """Estimate the stream's size after `shrunk`, but for a constant."""
        found = symbols.symbols_of(self._integers(amount).abs())
        classes = (self._stored[name].flatten() for name in ("row_classes", "column_classes"))
        return symbols.count_bits(symbols.count_symbols(found, *classes))

    def encoded(self, amount: float | None, octaves: float = 0) -> dict[str, Tensor]:
        """Return the codec's tensors after `shrunk`, or as they were at the start."""
        if amount is None:
            return self._stored
        rows, columns = (scale.flatten() for scale in self._scales)
        return entropy.stored(
            self._integers(amount, octaves), rows, columns, self._packed.codec.bits
        ).tensors

    def store(self, amount: float | None, octaves: float) -> None:
        for name, tensor in self.encoded(amount, octaves).items():
            self._stored[name].data = tensor
        self._packed.gain.detach().mul_(2**octaves)

    def _codes(self) -> Tensor:
        return self._start.addcmul(self.moves, self._pace)

    def _integers(self, amount: float, octaves: float = 0) -> Tensor:
        return self.shrunk(amount, octaves).round_().clamp_(-symbols.LARGEST, symbols.LARGEST).int()


class SameSize:
    """Shrinks the codes of all `latents` alike, whenever together they outgrow their streams."""

    def __init__(self, latents: Sequence[LatentIntegers]) -> None:
        self._latents, self._next = latents, 1
        self._bits, self._bytes = self._count_bits(0), self._count_bytes(None)

    def __call__(self, done: float) -> None:
        """Call it after each step, with the share of all steps that is `done`."""
        if done * _PROJECTIONS < self._next:
            return
        self._next = math.floor(done * _PROJECTIONS) + 1
        if self._count_bits(0) > self._bits:
            amount = _least(lambda a: self._count_bits(a) <= self._bits, 0, 1 / 8, _ROUGH)
            for latent in self._latents if amount else ():
                latent.shrink(amount or 0)

    def store(self) -> None:
        """Fill the bytes that the streams had, and take no more."""
        if not all(latent.moves.isfinite().all() for latent in self._latents):
            return
        amount = _least(lambda a: self._count_bytes(a) <= self._bytes, -1 / 2, 1 / 2, _FINE)
        octaves = None
        if amount is None:
            # Shrinking hardly moves large integers, so they make room by taking a coarser step.
            octaves = _least(lambda o: self._count_bytes(0, o) <= self._bytes, 0, 1, _FINE)
        for latent in self._latents:
            latent.store(0 if octaves else amount, octaves or 0)

    def _count_bits(self, amount: float) -> float:
        return sum(latent.count_bits(amount) for latent in self._latents)

    def _count_bytes(self, amount: float | None, octaves: float = 0) -> int:
        return sum(len(write_matrix(latent.encoded(amount, octaves))) for latent in self._latents)


def _least(fits: Callable[[float], bool], low: float, high: float, halvings: int) -> float | None:
    """Bisect for the least amount above `low` that `fits`, and raise `high` if it does not."""
    while not fits(high):
        if (high := 4 * high) > 100:
            return None
    _, least, _ = bisect(fits, low, high, range(halvings))
    return least


def vector_rounder(model: nn.Module) -> Callable[[], None]:
    """Return a function that rounds the vectors of `model` to the bits that they have now."""
    if not any(isinstance(matrix, EntropyMatrix) for matrix in quantized_matrices(model)):
        return lambda: None
    halves = {t: vectors.exact_half(t) for t in (*model.parameters(), *model.buffers())}
    biases = (layer.bias for layer in compressed_layers(model).values() if layer.bias is not None)
    widths = {bias: vectors.exact_width(bias) for bias in biases}

    @torch.no_grad()
    def round_again() -> None:
        for tensor, half in halves.items():
            if width := widths.get(tensor):  # type: ignore[call-overload]
                tensor.copy_(vectors.at_width(tensor.float(), width[0]))
            elif half:
                tensor.copy_(tensor.to(vectors.close_half(tensor) or torch.bfloat16))

    return round_again
