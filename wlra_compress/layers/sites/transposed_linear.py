"""Hugging Face's `Conv1D`: a linear layer that stores its weight as (inputs, outputs)."""

import sys

from torch import Tensor, nn

from wlra_compress.layers.sites.linear import Operation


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
