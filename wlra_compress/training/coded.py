"""Trains the integers of entropy-coded matrices, and keeps their file at its size."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.layers.coding import vectors
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.latent import LatentEntropy, straight_through
from wlra_compress.layers.matrices import EntropyMatrix, quantized_matrices
from wlra_compress.layers.surgery.trainable import in_old_bytes
from wlra_compress.quantization.entropy import integers_of
from wlra_compress.scalars import all_finite


class LatentIntegers:
    """The latent weights of `make_trainable`, trained in units of the median quantization step.

    A unit of `moves` shifts a weight by `pace` steps. In a row of zeros, it shifts it by
    `zero_pace` times the typical integer of the other rows, since such a row has far to go.
    """

    def __init__(self, packed: EntropyMatrix, pace: float, zero_pace: float) -> None:
        integers = integers_of(packed.stored()).float()
        steps = packed.scale.float() * packed.column_scale.float()
        filled = integers.any(1, keepdim=True)
        typical = integers.norm() / (filled.sum().clamp(min=1) * packed.shape[1]).sqrt()
        self._start = integers * steps
        self._pace = steps.median() * torch.where(filled, pace, zero_pace * typical)
        self._anchor = LatentEntropy.anchor_of(self._start, packed.packed())
        self.moves = torch.zeros_like(integers, requires_grad=True)

    def matrix(self, packed: PackedMatrix) -> Tensor:
        return straight_through(self._values(), self.weights().rounded(packed))

    def tensors(self) -> list[Tensor]:
        return [self.moves]

    def weights(self) -> LatentEntropy:
        return LatentEntropy(self._values(), self._anchor)

    def _values(self) -> Tensor:
        return self._start.addcmul(self.moves, self._pace)


@torch.no_grad()
def store_integers(latents: Mapping[EntropyMatrix, LatentIntegers]) -> None:
    """Round the `latents` into their matrices, unless they have outgrown the old bytes."""
    if not all_finite(latent.moves for latent in latents.values()):
        return
    repacked = in_old_bytes({matrix: latent.weights() for matrix, latent in latents.items()})
    for matrix, (tensors, growth) in (repacked or {}).items():
        # The tensors stay the same objects, so that a snapshot can restore them.
        for name, tensor in tensors.items():
            matrix.get_buffer(name).data = tensor
        matrix.gain.mul_(growth)


def vector_rounder(model: nn.Module) -> Callable[[], None]:
    """Return a function that rounds the vectors of `model` to the bits that they have now."""
    if not (matrices := quantized_matrices(model)):
        return lambda: None
    halves = {t: vectors.exact_half(t) for t in (*model.parameters(), *model.buffers())}
    biases = (layer.bias for layer in compressed_layers(model).values() if layer.bias is not None)
    packs = any(isinstance(matrix, EntropyMatrix) for matrix in matrices)
    widths = {bias: vectors.exact_width(bias) for bias in biases if packs}

    @torch.no_grad()
    def round_again() -> None:
        for tensor, half in halves.items():
            if width := widths.get(tensor):  # type: ignore[call-overload]
                tensor.copy_(vectors.at_width(tensor.float(), width[0]))
            elif half:
                tensor.copy_(tensor.to(vectors.close_half(tensor) or torch.bfloat16))

    return round_again
