"""The paper's form: the matrix is W⁻¹∘(left @ right), for compact weights W."""

from dataclasses import dataclass

from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.codes import HoldsCodes, plain
from wlra_compress.layers.compressed import LINEAR, CompressedLayer, compact_copy
from wlra_compress.layers.forms.factors import Factors, LowRankLinear
from wlra_compress.layers.forms.form import Form, State
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.lowrank import LowRankWeights, StructuredWeights, Weights, restore_weights
from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.weights.base import inverse
from wlra_compress.lowrank.weights.low_rank import is_rank_one
from wlra_compress.quantization import Shape


@dataclass(frozen=True)
class Reweighted(Factors):
    weight_rank: int = 1
    weights: str = LowRankWeights.kind
    """The kind of compact W."""

    kinds, unsaved = ("reweighted", "reweighted"), ("weight_rank",)

    def numbers(self, shape: Shape) -> int:
        return sum(shape) * (self.rank + self.weight_rank)

    def multiply_adds(self, shape: Shape, stretch: float = 1, groups: int = 1) -> float:
        return self.numbers(shape)

    def build(self, shape: Shape, operation: Operation, tensors: State) -> CompressedLayer:
        stored = {key[2:]: plain(t) for key, t in tensors.items() if key.startswith("w_")}
        weights = restore_weights(self.weights, shape, stored)
        weights.validate()
        left, right = self.read_matrices(shape, tensors).values()
        return ReweightedLinear(left, right, weights, tensors.get("bias"), operation)

    @classmethod
    def recognize(cls, shape: Shape, operation: Operation, tensors: State) -> Form | None:
        if not any(key.startswith("w_") for key in tensors):
            return None
        kind = StructuredWeights if "w_entry_rows" in tensors else LowRankWeights
        return cls(len(tensors["right"]), weights=kind.kind)


class ReweightedLinear(LowRankLinear, HoldsCodes):
    """A linear layer whose weight is W⁻¹∘(left @ right), and 0 where W is 0.

    The factors and the bias train. W is fixed, and kept in its compact form as buffers.

    Args:
        left: The (outputs, rank) factor.
        right: The (rank, inputs) factor.
        weights: The (outputs, inputs) W, in a compact form from `wlra_compress.lowrank`.
        bias: A number for each output, if the layer has a bias.
        operation: What the layer does with its matrix, if not a product as in `nn.Linear`.
    """

    _floats_keep_dtype = False

    def __init__(
        self,
        left: Tensor,
        right: Tensor,
        weights: Weights,
        bias: Tensor | None = None,
        operation: Operation = LINEAR,
    ) -> None:
        super().__init__(left, right, bias, operation)
        if not isinstance(weights, Weights) or tuple(weights.shape) != self.shape:
            raise Error(
                f"ReweightedLinear needs compact weights of shape {self.shape}, since a "
                "dense W would compress nothing. Pass a form from wlra_compress.lowrank."
            )
        self.weights_kind, self._weight_names = weights.kind, tuple(weights.tensors())
        for name, tensor in weights.to(left.device, left.dtype).tensors().items():
            self.register_buffer(f"w_{name}", compact_copy(tensor))
        if isinstance(weights, LowRankWeights) and weights.rank > 1:
            self.note = f"a W of rank {weights.rank} saves storage, not arithmetic"

    def to_form(self) -> Form:
        return Reweighted(self.rank, getattr(self.weights, "rank", 1), self.weights_kind)

    @property
    def weights(self) -> Weights:
        tensors = {name: plain(getattr(self, f"w_{name}")) for name in self._weight_names}
        return restore_weights(self.weights_kind, self.shape, tensors)

    def forward(self, input: Tensor) -> Tensor:  # type: ignore[override]
        output = self.weights.apply_inverse(self.left, self.right, input)
        return output if self.bias is None else output + self.bias.to(output.dtype)

    def to_dense(self) -> Tensor:
        return super().to_dense() * inverse(self.weights.to_dense())

    def to_torch(self) -> nn.Module:
        return self.fold().to_torch()

    def multiply_adds(self, stretch: float = 1) -> float:
        return self.weights.multiply_adds(self.rank)

    def fold(self) -> LowRankLinear:
        """Absorb a rank-1 W = uvᵀ: the weight is diag(1/u)·left·right·diag(1/v)."""
        factors = FactorPair(self.left, self.right, self.weights).folded()
        if factors.weights is not None:
            raise Error("Only a rank-1 W folds into two factors. Compress with weight_rank=1.")
        return LowRankLinear(factors.left, factors.right, self.bias, self.operation)

    def plus(self, left: Tensor, right: Tensor) -> CompressedLayer | None:
        return self.fold().plus(left, right) if is_rank_one(self.weights) else None

    def own_numbers(self) -> int:
        return super().own_numbers() + self.weights.num_parameters
