"""A linear layer that stores its weight as (inputs, outputs), as GPT-2's do."""

import torch
from torch import Tensor, nn

from wlra_compress import extensions
from wlra_compress.layers.sites.linear import Operation, filled


class TransposedLinear(Operation):
    @classmethod
    def types(cls) -> tuple[type[nn.Module], ...]:
        return tuple(extensions.TRANSPOSED_LINEARS)

    def to_matrix(self, weight: Tensor) -> Tensor:
        return weight.T

    def to_weight(self, matrix: Tensor) -> Tensor:
        return matrix.T

    def whole(self, matrix: Tensor, bias: Tensor | None) -> nn.Module:
        if bias is None or not self.types():
            return nn.Sequential(self.torch_layer(matrix, bias))
        with torch.device("meta"):
            layer = self.types()[0](*matrix.shape)
        return filled(layer, matrix.T, bias)
