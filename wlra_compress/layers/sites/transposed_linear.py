"""Hugging Face's `Conv1D`: a linear layer that stores its weight as (inputs, outputs)."""

import sys

import torch
from torch import Tensor, nn

from wlra_compress.layers.sites.linear import Operation, filled


class TransposedLinear(Operation):
    @classmethod
    def types(cls) -> tuple[type[nn.Module], ...]:
        # A model can hold one only if transformers is loaded already.
        home = sys.modules.get("transformers.pytorch_utils")
        return (home.Conv1D,) if home else ()

    def to_matrix(self, weight: Tensor) -> Tensor:
        return weight.T

    def to_weight(self, matrix: Tensor) -> Tensor:
        return matrix.T

    def whole(self, matrix: Tensor, bias: Tensor | None) -> nn.Module:
        if bias is None or not self.types():
            return nn.Sequential(self.stock(matrix, bias))
        with torch.device("meta"):
            layer = self.types()[0](*matrix.shape)
        return filled(layer, matrix.T, bias)
