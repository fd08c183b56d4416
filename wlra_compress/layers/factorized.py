"""The modules that stand in for dense layers."""

from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.lazy_weight import LazyWeight
from wlra_compress.layers.window import Window
from wlra_compress.lowrank import Weights, restore_weights
from wlra_compress.lowrank.weights.base import inverse
from wlra_compress.lowrank.weights.low_rank import is_rank_one


class FactorizedLayer(nn.Module):
    """A layer made of `left` (outputs, rank), `right` (rank, inputs) and an optional bias."""

    kind: ClassVar[str]
    bias: nn.Parameter | None
    transposed = False
    """Whether `weight` is (inputs, outputs), as it was in the layer that this one replaces."""

    def __init__(self, left: Tensor, right: Tensor, bias: Tensor | None = None) -> None:
        super().__init__()
        if not (left.ndim == right.ndim == 2 and left.shape[1] == right.shape[0]):
            raise Error(
                f"Factors of shapes {tuple(left.shape)} and {tuple(right.shape)} do not multiply. "
                "Pass left as (outputs, rank) and right as (rank, inputs)."
            )
        if bias is not None and bias.shape != left.shape[:1]:
            raise Error(f"The bias has shape {tuple(bias.shape)}. Pass ({len(left)},), or None.")
        self.out_features, self.rank = left.shape
        self.in_features = right.shape[1]
        self.left = nn.Parameter(_own_copy(left))
        self.right = nn.Parameter(_own_copy(right))
        self.register_parameter("bias", None if bias is None else nn.Parameter(_own_copy(bias)))

    def to_dense(self) -> Tensor:
        """Build the (outputs, inputs) matrix that this layer multiplies by."""
        return self.left @ self.right

    def multiply_adds(self) -> int:
        """Count the arithmetic for one input vector."""
        return self.rank * (self.in_features + self.out_features)

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return (self.out_features, self.in_features)

    @property
    def weight(self) -> Tensor:
        """The dense weight, for models that read it. It is built only if its values are used."""

        shape = self.weight_shape[::-1] if self.transposed else self.weight_shape

        def build() -> Tensor:
            return self.to_dense().T if self.transposed else self.to_dense().reshape(shape)

        # A compiler drops the product itself where only its dtype or shape is read.
        if torch.compiler.is_compiling():
            return build()
        return LazyWeight.of(build, shape, like=self.left)

    def extra_repr(self) -> str:
        shape = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{shape}, rank={self.rank}, bias={self.bias is not None}"


class LowRankLinear(FactorizedLayer):
    """A linear layer whose weight is `left @ right`."""

    kind = "low_rank_linear"

    def forward(self, input: Tensor) -> Tensor:
        return F.linear(F.linear(input, self.right), self.left, self.bias)


class ReweightedLinear(FactorizedLayer):
    """A linear layer whose weight is W⁻¹∘(left @ right), and 0 where W is 0.

    The factors and the bias train. W is fixed, and kept in its compact form as buffers.
    """

    kind = "reweighted_linear"

    def __init__(
        self, left: Tensor, right: Tensor, weights: Weights, bias: Tensor | None = None
    ) -> None:
        super().__init__(left, right, bias)
        if not isinstance(weights, Weights) or tuple(weights.shape) != self.weight_shape:
            raise Error(
                f"ReweightedLinear needs compact weights of shape {self.weight_shape}, since a "
                "dense W would compress nothing. Pass a form from wlra_compress.lowrank."
            )
        self.weights_kind = weights.kind
        self._weight_names = tuple(weights.tensors())
        for name, tensor in weights.tensors().items():
            dtype = left.dtype if tensor.is_floating_point() else tensor.dtype
            self.register_buffer(f"w_{name}", _own_copy(tensor.to(left.device, dtype)))

    @property
    def weights(self) -> Weights:
        tensors = {name: getattr(self, f"w_{name}") for name in self._weight_names}
        return restore_weights(self.weights_kind, (self.out_features, self.in_features), tensors)

    def forward(self, input: Tensor) -> Tensor:
        output = self.weights.apply_inverse(self.left, self.right, input)
        return output if self.bias is None else output + self.bias.to(output.dtype)

    def to_dense(self) -> Tensor:
        return super().to_dense() * inverse(self.weights.to_dense())

    def multiply_adds(self) -> int:
        return self.weights.multiply_adds(self.rank)

    def fold(self) -> LowRankLinear:
        """Absorb a rank-1 W = uvᵀ: the weight is diag(1/u)·left·right·diag(1/v)."""
        weights = self.weights
        if not is_rank_one(weights):
            raise Error("Only a rank-1 W folds into two factors. Compress with weight_rank=1.")
        left, right = self.left * inverse(weights.rows), self.right * inverse(weights.columns)
        return LowRankLinear(left, right, self.bias)


class LowRankConv2d(FactorizedLayer):
    """A convolution to `rank` channels, followed by a 1 x 1 convolution."""

    kind = "low_rank_conv2d"

    def __init__(
        self, left: Tensor, right: Tensor, window: Window, bias: Tensor | None = None
    ) -> None:
        super().__init__(left, right, bias)
        self.window = window
        # Models read these from their convolutions.
        self.in_channels, self.out_channels = window.in_channels, self.out_features
        self.kernel_size, self.stride = window.kernel_size, window.stride
        self.padding, self.dilation, self.groups = window.padding, window.dilation, 1

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return (self.out_channels, self.in_channels, *self.kernel_size)

    def forward(self, input: Tensor) -> Tensor:
        narrow = self.window.convolve(input, self.right)
        return F.conv2d(narrow, self.left[:, :, None, None], self.bias)


def stored_numbers(module: nn.Module) -> int:
    """Count a module's parameters, shared ones once, and the numbers in every W."""
    reweighted = (layer for layer in module.modules() if isinstance(layer, ReweightedLinear))
    parameters = (p for p in module.parameters() if not nn.parameter.is_lazy(p))
    return sum(p.numel() for p in parameters) + sum(
        layer.weights.num_parameters for layer in reweighted
    )


def _own_copy(tensor: Tensor) -> Tensor:
    # A slice would keep, and save, all of the tensor that it was cut from.
    return tensor.detach().clone(memory_format=torch.contiguous_format)
