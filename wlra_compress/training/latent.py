"""Trains quantized matrices for one run, and packs them again in no more bytes than before.

The rounding and its gradient are those of `make_trainable`, from `layers/latent.py`. This file
gives the latent weights their learning rates, and lets the scales of a grid learn beside them.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.layers.coding import vectors
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.latent import LatentEntropy, LatentGrid, Repacked
from wlra_compress.layers.matrices import (
    EntropyMatrix,
    GridMatrix,
    KernelMatrix,
    QuantizedMatrix,
    quantized_matrices,
    without_gain,
)
from wlra_compress.layers.surgery.trainable import in_old_bytes
from wlra_compress.quantization.grid import SCALE_DTYPE
from wlra_compress.scalars import all_finite
from wlra_compress.training.adam import RELATIVE_RATE, Rate, peak_rate

SCALE_RATE = 0.3
CODE_RATE = 0.25
"""Peak rates for Adam, times the square root of the number of steps."""
LEAST_STEPS_FOR_CODES = 200
"""In fewer steps hardly a code would move by a whole level, so their memory is spared."""


class _SteadyGrid(LatentGrid):
    """Keeps each scale but those of zeros. If scales followed the noisy steps, codes would flip."""

    def scale(self, packed: PackedMatrix) -> Tensor:
        return packed.scale.where(packed.scale != 0, super().scale(packed))


class _TrainedMatrix:
    """Stands in for a matrix, as its rounded latent weights times a factor for each block.

    Args:
        matrix: The matrix to train. Only a grid has the factors, which end up in its scales.
        with_codes: Whether the latent weights move, and so the codes.
        with_zeros: Whether the latent weights of blocks of zeros move.
    """

    def __init__(self, matrix: KernelMatrix, with_codes: bool, with_zeros: bool) -> None:
        # In a 16-bit dtype, the latent weights would not tell fine levels apart.
        packed = matrix.packed()._replace(gain=matrix.gain.detach().float())
        start, is_grid = without_gain(packed), isinstance(matrix, GridMatrix)
        kind = _SteadyGrid if is_grid else LatentEntropy
        self.latent = kind(start, kind.anchor_of(start, packed))
        self.latent.requires_grad_(moves := with_codes or with_zeros)
        self._pace = _pace(start, packed, with_codes, with_zeros) if moves else None
        self._growth = start.new_zeros(packed.scale.shape, requires_grad=True) if is_grid else None
        self._coarseness = matrix.coarseness

    def matrix(self, packed: PackedMatrix) -> Tensor:
        weights = self.latent.values if self._pace is None else self.latent.matrix(packed)
        if self._growth is None:
            return weights
        return weights * packed.grid.spread(self._factors(), weights.shape)

    def tensors(self) -> list[Tensor]:
        return [rate.tensor for rate in self.rates(1)]

    def rates(self, steps: int) -> list[Rate]:
        rates = []
        if self._growth is not None:
            rates.append(Rate(self._growth, peak_rate(SCALE_RATE, steps), "scales"))
        if self._pace is not None:
            rates.append(Rate(self.latent.values, peak_rate(1, steps), units=self._pace))
        return rates

    def repacked_grid(self, packed: PackedMatrix) -> Repacked:
        tensors = self.latent.repacked(packed).tensors
        return Repacked(tensors | {"scale": (tensors["scale"] * self._factors()).to(SCALE_DTYPE)})

    def _factors(self) -> Tensor:
        assert self._growth is not None
        return (self._growth * self._coarseness).exp()


def _pace(start: Tensor, packed: PackedMatrix, with_codes: bool, with_zeros: bool) -> Tensor:
    """Return the unit of the learning rate for each of the weights `start`.

    That is a share of a quantization step. A block of zeros has far to go, and takes the size of
    the other blocks' weights, or that of a new layer's.
    """
    steps = packed.grid.spread(packed.scale.float(), start.shape)
    if packed.column_scale is not None:
        steps = steps * packed.column_scale
    if packed.outliers is not None:
        steps = steps.median()
    filled = packed.grid.spread(packed.grid.blocks(start).any(2), start.shape)
    size = (start.norm() / filled.sum().sqrt()).where(filled.any(), start.shape[1] ** -0.5)
    return torch.where(filled, with_codes * CODE_RATE * steps, with_zeros * RELATIVE_RATE * size)


@contextmanager
def training_quantized(
    model: nn.Module,
    matrices: Sequence[QuantizedMatrix],
    steps: int,
    with_codes: bool,
    with_zeros: Collection[QuantizedMatrix] = (),
) -> Iterator[list[Rate]]:
    """Yield the tensors that train quantized matrices, with their rates. Then pack the result.

    Args:
        model: The module that holds the matrices. Its file keeps its size.
        matrices: The matrices to train. Those on a grid always train their scales.
        steps: The number of steps that the block will take.
        with_codes: Whether codes move too. That gains most where the grid is coarse. Elsewhere it
            can spoil errors that were made to cancel.
        with_zeros: The matrices whose blocks of zeros learn. Those of others stay zero.
    """
    round_vectors, trained = _vector_rounder(model), dict[KernelMatrix, _TrainedMatrix]()
    with ExitStack() as stack:
        for matrix in (m for m in matrices if isinstance(m, KernelMatrix)):
            if isinstance(matrix, GridMatrix) or with_codes or matrix in with_zeros:
                trained[matrix] = _TrainedMatrix(matrix, with_codes, matrix in with_zeros)
                stack.callback(matrix.set_latent, None)
                matrix.set_latent(trained[matrix])
        yield [rate for each in trained.values() for rate in each.rates(steps)]
    _pack(trained)
    round_vectors()


@torch.no_grad()
def _pack(trained: dict[KernelMatrix, _TrainedMatrix]) -> None:
    """Round the latent weights into their matrices, but none that are NaN or outgrow the file."""
    if not all_finite(tensor for each in trained.values() for tensor in each.tensors()):
        return
    coded, found = dict[KernelMatrix, LatentEntropy](), dict[KernelMatrix, Repacked]()
    for matrix, each in trained.items():
        if isinstance(each.latent, LatentEntropy):
            coded[matrix] = each.latent
        else:
            found[matrix] = each.repacked_grid(matrix.packed())
    for matrix, (tensors, growth) in (found | (in_old_bytes(coded) or {})).items():
        # The tensors stay the same objects, so that a snapshot can restore them.
        for name, tensor in tensors.items():
            matrix.get_buffer(name).data = tensor
        matrix.gain.mul_(growth)


def has_zeros_to_learn(matrix: QuantizedMatrix) -> bool:
    """Tell whether more rows of `matrix` have a block of zeros than a padding row accounts for."""
    if not isinstance(matrix, KernelMatrix):
        return False
    blocks = (packed := matrix.packed()).grid.blocks(without_gain(packed))
    return int((~blocks.any(2)).any(1).sum()) > (1 if matrix.has_padding else 0)


def _vector_rounder(model: nn.Module) -> Callable[[], None]:
    """Return a function that rounds the vectors of `model` to the bits that they have now."""
    halves = {t: vectors.exact_half(t) for t in (*model.parameters(), *model.buffers())}
    biases = (layer.bias for layer in compressed_layers(model).values() if layer.bias is not None)
    packs = any(isinstance(matrix, EntropyMatrix) for matrix in quantized_matrices(model))
    widths: dict[Tensor, tuple[int, ...] | None]
    widths = {bias: vectors.exact_width(bias) for bias in biases if packs}

    @torch.no_grad()
    def round_again() -> None:
        for tensor, half in halves.items():
            if width := widths.get(tensor):
                tensor.copy_(vectors.at_width(tensor.float(), width[0]))
            elif half:
                tensor.copy_(tensor.to(vectors.close_half(tensor) or torch.bfloat16))

    return round_again
