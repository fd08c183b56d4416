"""Shows each kind of layer as a matrix that multiplies rows, so the maths is written once."""

import copy
import math
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from wlra_compress.errors import Error
from wlra_compress.host import all_finite
from wlra_compress.layers.factorized import (
    FactorizedLayer,
    LowRankConv2d,
    LowRankLinear,
    ReweightedLinear,
    stored_numbers,
)
from wlra_compress.layers.window import Window
from wlra_compress.lowrank import Weights
from wlra_compress.lowrank.precision import working_dtype


@dataclass(frozen=True)
class Adapter:
    """A linear layer, dense or already factorized. Other kinds override what differs."""

    module: Any

    stores_weights: ClassVar[bool] = True
    """Whether the replacement can keep a W of its own. If not, W has rank 1 and is folded in."""

    @staticmethod
    def types() -> tuple[type[nn.Module], ...]:
        return (nn.Linear, LowRankLinear, ReweightedLinear)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """(outputs, inputs) of the matrix."""
        module = self.module
        if parametrize.is_parametrized(module):
            # In train mode, reading a spectral norm's weight moves its power iteration on.
            module = copy.deepcopy(module)
        first, *rest = module.weight.shape
        return (rest[0], first) if self.transposed else (first, math.prod(rest))

    @property
    def transposed(self) -> bool:
        """Whether the weight is stored as (inputs, outputs)."""
        return isinstance(self.module, FactorizedLayer) and self.module.transposed

    @property
    def parameter(self) -> Tensor:
        """The parameter whose dtype, device and `requires_grad` a replacement takes."""
        return self.module.left if isinstance(self.module, FactorizedLayer) else self.module.weight

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of statistics and solves: at least float32."""
        return working_dtype(self.parameter.dtype)

    @property
    def size(self) -> int:
        """The numbers stored, without the bias."""
        return stored_numbers(self.module) - (0 if self.module.bias is None else self.shape[0])

    def multiply_adds(self) -> int:
        if isinstance(self.module, FactorizedLayer):
            return self.module.multiply_adds()
        return math.prod(self.shape)

    def matrix(self) -> Tensor:
        return self.to_matrix(self.module.weight.detach()).to(self.dtype)

    def check_values(self, name: str) -> None:
        """Refuse a layer whose weights are missing or not finite."""
        if self.parameter.is_meta or not all_finite(self.module.parameters()):
            raise Error(f"Layer {name!r} has NaN, infinite or no weights. Load a trained model.")

    def to_matrix(self, weight: Tensor) -> Tensor:
        """View a tensor that is shaped like the weight as (outputs, inputs)."""
        return weight.T if self.transposed else weight.flatten(1)

    def to_weight(self, matrix: Tensor) -> Tensor:
        """Undo `to_matrix`."""
        return matrix.T if self.transposed else matrix.reshape(self.module.weight.shape)

    def input_rows(self, inputs: Tensor) -> Tensor:
        """Bring what the layer receives to (..., inputs)."""
        return inputs

    def output_rows(self, outputs: Tensor) -> Tensor:
        """Bring what the layer returns, or its gradient, to (..., outputs)."""
        return outputs

    def input_form(self) -> object:
        """Return what must be equal for two layers to make the same rows of one input."""
        return None

    def obstacle(self) -> str:
        """Say what about this kind of layer rules out a replacement, if anything."""
        return ""

    def build(
        self, left: Tensor, right: Tensor, bias: Tensor | None, weights: Weights | None
    ) -> FactorizedLayer:
        """Make the layer that computes with W⁻¹∘(left @ right), or with no W."""
        if weights is None:
            return LowRankLinear(left, right, bias)
        return ReweightedLinear(left, right, weights, bias)

    def adopt(self, layer: nn.Module) -> None:
        """Give a replacement this layer's dtype, device, mode and frozen parameters."""
        layer.to(self.parameter.device, self.parameter.dtype).train(self.module.training)
        if isinstance(layer, FactorizedLayer):
            layer.transposed = self.transposed
        for name, parameter in layer.named_parameters():
            old_bias = self.module.bias if name.endswith("bias") else None
            parameter.requires_grad_(
                (self.parameter if old_bias is None else old_bias).requires_grad
            )


class Conv1DAdapter(Adapter):
    """Hugging Face's Conv1D: a linear layer that stores its weight as (inputs, outputs)."""

    @staticmethod
    def types() -> tuple[type[nn.Module], ...]:
        # A model can hold one only if transformers is loaded already.
        home = sys.modules.get("transformers.pytorch_utils")
        return (home.Conv1D,) if home else ()

    @property
    def transposed(self) -> bool:
        return True


class Conv2dAdapter(Adapter):
    """A convolution: its rows are patches."""

    stores_weights = False

    @staticmethod
    def types() -> tuple[type[nn.Module], ...]:
        return (nn.Conv2d, LowRankConv2d)

    def input_form(self) -> Window:
        return getattr(self.module, "window", None) or Window.of(self.module)

    def input_rows(self, inputs: Tensor) -> Tensor:
        return self.input_form().patches(inputs)

    def output_rows(self, outputs: Tensor) -> Tensor:
        return outputs.flatten(-2).mT

    def obstacle(self) -> str:
        if getattr(type(self.module), "_conv_forward", None) not in (None, nn.Conv2d._conv_forward):
            return "its class has its own convolution"
        return "a grouped convolution is not one matrix" if self.module.groups > 1 else ""

    def build(
        self, left: Tensor, right: Tensor, bias: Tensor | None, weights: Weights | None
    ) -> FactorizedLayer:
        if weights is not None:
            folded = ReweightedLinear(left, right, weights).fold()
            left, right = folded.left, folded.right
        return LowRankConv2d(left, right, self.input_form(), bias)


ADAPTERS: tuple[type[Adapter], ...] = (Adapter, Conv1DAdapter, Conv2dAdapter)


def adapt(module: nn.Module) -> Adapter | None:
    """Return the adapter for `module`, or None if it is no kind of layer that we know."""
    return next((kind(module) for kind in ADAPTERS if isinstance(module, kind.types())), None)
