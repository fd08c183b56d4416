"""The paper's form: the matrix is W⁻¹∘(left @ right), for compact weights W."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.choice import Choice
from wlra_compress.layers.compressed import LINEAR, CompressedLayer, own_copy
from wlra_compress.layers.forms.low_rank import LowRankLinear
from wlra_compress.layers.site import Site
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.lowrank import LowRankWeights, StructuredWeights, Weights, restore_weights
from wlra_compress.lowrank.factors import Factors
from wlra_compress.lowrank.weights.base import inverse
from wlra_compress.lowrank.weights.low_rank import is_rank_one


def serves(choice: Choice) -> bool:
    return choice.weight_rank > 0


def numbers(shape: tuple[int, int], choice: Choice) -> int:
    return sum(shape) * ((choice.rank or 0) + choice.weight_rank)


def nbytes(shape: tuple[int, int], choice: Choice, itemsize: int) -> int:
    return numbers(shape, choice) * itemsize


def entry(shape: tuple[int, int], choice: Choice) -> dict[str, Any]:
    return {"rank": choice.rank, "weights": LowRankWeights.kind}


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    if not any(key.startswith("w_") for key in tensors):
        return None
    kind = StructuredWeights.kind if "w_entry_rows" in tensors else LowRankWeights.kind
    return {"rank": len(tensors["right"]), "weights": kind}


def build(site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]) -> nn.Module:
    parts = {key[2:]: tensor for key, tensor in tensors.items() if key.startswith("w_")}
    weights = restore_weights(entry["weights"], site.shape, parts)
    weights.validate()
    left, right, bias = tensors["left"], tensors["right"], tensors.get("bias")
    return ReweightedLinear(left, right, weights, bias, site.operation)


class ReweightedLinear(LowRankLinear):
    """A linear layer whose weight is W⁻¹∘(left @ right), and 0 where W is 0.

    The factors and the bias train. W is fixed, and kept in its compact form as buffers.
    """

    form = "reweighted"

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
            self.register_buffer(f"w_{name}", own_copy(tensor))
        if isinstance(weights, LowRankWeights) and weights.rank > 1:
            self.note = f"a W of rank {weights.rank} saves storage, not arithmetic"

    @property
    def weights(self) -> Weights:
        tensors = {name: getattr(self, f"w_{name}") for name in self._weight_names}
        return restore_weights(self.weights_kind, self.shape, tensors)

    def forward(self, input: Tensor) -> Tensor:  # type: ignore[override]
        output = self.weights.apply_inverse(self.left, self.right, input)
        return output if self.bias is None else output + self.bias.to(output.dtype)

    def to_dense(self) -> Tensor:
        return super().to_dense() * inverse(self.weights.to_dense())

    def to_stock(self) -> nn.Module:
        return self.fold().to_stock()

    def multiply_adds(self, stretch: float = 1) -> float:
        return self.weights.multiply_adds(self.rank)

    def fold(self) -> LowRankLinear:
        """Absorb a rank-1 W = uvᵀ: the weight is diag(1/u)·left·right·diag(1/v)."""
        factors = Factors(self.left, self.right, self.weights).folded()
        if factors.weights is not None:
            raise Error("Only a rank-1 W folds into two factors. Compress with weight_rank=1.")
        return LowRankLinear(factors.left, factors.right, self.bias, self.operation)

    def plus(self, left: Tensor, right: Tensor) -> CompressedLayer | None:
        return self.fold().plus(left, right) if is_rank_one(self.weights) else None

    def own_numbers(self) -> int:
        return super().own_numbers() + self.weights.num_parameters

    def entry(self) -> dict[str, Any]:
        return super().entry() | {"weights": self.weights_kind}
