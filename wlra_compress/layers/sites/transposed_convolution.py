"""Transposed convolutions. The matrix maps each input position to a patch of the output.

Those patches overlap and are added up, so only their gradients can be seen one by one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.layers.sites.convolution import Convolution
from wlra_compress.layers.sites.linear import Operation, filled


@dataclass(frozen=True)
class TransposedConvolution(Convolution):
    output_padding: tuple[int, ...] = ()

    @classmethod
    def of(cls, module: Any) -> Operation:
        window = super().of(module)
        assert isinstance(window, TransposedConvolution)
        return replace(window, output_padding=module.output_padding)

    def obstacle(self, module: Any) -> str:
        if any(map(int.__ge__, self.output_padding, self.stride)):
            return "its output_padding is not below its stride"
        return "it is both grouped and transposed" if self.groups > 1 else ""

    @property
    def maps_rows(self) -> bool:
        return False

    def biases(self, outputs: int) -> int:
        return outputs // math.prod(self.kernel_size)

    def count_rows(self, inputs: Tensor, outputs: Tensor, shape: tuple[int, int]) -> float:
        return inputs.numel() / self.in_channels

    def sized(self, inputs: Tensor, output_size: Sequence[int] | None) -> Operation:
        if output_size is None:
            return self
        axes = len(self.kernel_size)
        window = self.kernel_size, self.stride, self.padding, self.dilation
        sizes = zip(output_size[-axes:], inputs.shape[-axes:], *window, strict=True)
        extra = (
            wanted - ((n - 1) * s - 2 * p + d * (k - 1) + 1) for wanted, n, k, s, p, d in sizes
        )
        return replace(self, output_padding=tuple(extra))

    def to_matrix(self, weight: Tensor) -> Tensor:
        return weight.flatten(1).T

    def to_weight(self, matrix: Tensor) -> Tensor:
        return matrix.T.reshape(matrix.shape[1], -1, *self.kernel_size)

    def input_rows(self, inputs: Tensor) -> Tensor:
        return super().output_rows(inputs)

    def output_rows(self, outputs: Tensor) -> Tensor:
        return super().input_rows(outputs)

    def input_chunks(self, inputs: Tensor, places: Tensor | None = None) -> Iterator[Tensor]:
        yield from self.some_inputs(inputs, places).split(self.rows_at_once)

    def apply(self, inputs: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
        convolve = getattr(F, f"conv_transpose{len(self.kernel_size)}d")
        window = self.stride, self.padding, self.output_padding, 1, self.dilation
        return convolve(inputs, self.to_weight(matrix), bias, *window)

    def factored(self, rank: int) -> tuple[Operation, Operation]:
        """A 1 x 1 convolution into few channels, then the same window."""
        first = self.pointwise(self.in_channels, len(self.kernel_size))
        return first, replace(self, in_channels=rank)

    def torch_layer(self, matrix: Tensor, bias: Tensor | None = None) -> nn.Module:
        channels = self.biases(len(matrix))
        layer = self.layer(out_channels=channels, device="meta", **self._arguments())
        return filled(layer, self.to_weight(matrix), bias)

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"output_padding": self.output_padding}


class TransposedConv1d(TransposedConvolution):
    kind, layer = "transposed1d", nn.ConvTranspose1d


class TransposedConv2d(TransposedConvolution):
    kind, layer = "transposed2d", nn.ConvTranspose2d


class TransposedConv3d(TransposedConvolution):
    kind, layer = "transposed3d", nn.ConvTranspose3d
