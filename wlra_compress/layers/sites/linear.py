"""`nn.Linear`, and the interface that every other kind of layer overrides."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(frozen=True)
class Operation:
    """What a layer does with its (outputs, inputs) matrix A: here, y = x·Aᵀ + b.

    Every kind is this product on rows of some sort, so the maths is written once.
    """

    kind: ClassVar[str] = "linear"
    """Its name in manifests and reports."""
    takes_rows: ClassVar[bool] = True
    """Whether the layer receives the rows themselves, so that a form may multiply in any way."""
    looks_up: ClassVar[bool] = False
    """Whether the layer receives indices and returns those rows of A, and multiplies nothing."""

    @classmethod
    def types(cls) -> tuple[type[nn.Module], ...]:
        """Return the classes of this kind."""
        return (nn.Linear,)

    @classmethod
    def find(cls, module: Any) -> dict[str, "Operation"]:
        """Return the operation on each weight matrix of `module`, by the weight's attribute."""
        return {"weight": cls()}

    def assemble(self, module: Any, layers: Mapping[str, nn.Module]) -> nn.Module:
        """Make what replaces `module`, from new layers for some of the weights of `find`.

        A kind with several weights returns a module that has each layer under that name.
        """
        return layers["weight"]

    def obstacle(self, module: Any) -> str:
        """Say what about `module` rules out a replacement, if anything."""
        return ""

    def to_matrix(self, weight: Tensor) -> Tensor:
        """View a tensor that is shaped like the weight as (outputs, inputs)."""
        return weight.flatten(1)

    def to_weight(self, matrix: Tensor) -> Tensor:
        """Undo `to_matrix`."""
        return matrix

    def input_rows(self, inputs: Tensor) -> Tensor:
        """Bring what the layer receives to (..., inputs)."""
        return inputs

    def output_rows(self, outputs: Tensor) -> Tensor:
        """Bring what the layer returns, or its gradient, to (..., outputs)."""
        return outputs

    def some_inputs(self, inputs: Tensor, places: Tensor | None = None) -> Tensor:
        """Return the input rows at `places`, or all, as a matrix."""
        return _some(self.input_rows(inputs), places)

    def some_outputs(self, outputs: Tensor, places: Tensor | None = None) -> Tensor:
        """Return the output rows at `places`, or all, as a matrix."""
        return _some(self.output_rows(outputs), places)

    def apply(self, inputs: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
        """Compute the layer's output with any (k, inputs) `matrix` in the place of A."""
        return F.linear(inputs, matrix, bias)

    def mix(self, outputs: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
        """Multiply the k features of a result of `apply` by an (n, k) `matrix`."""
        return F.linear(outputs, matrix, bias)

    def mixer(self, rank: int) -> "Operation":
        """Return the operation that does what `mix` does, on `rank` features."""
        return Operation()

    @property
    def taps(self) -> int:
        """The columns of a kernel that can be split along its axes, or else 1."""
        return 1

    def separated(self, rank: int) -> tuple["Operation", "Operation"]:
        """Return the operations of separable factors: the right one's, then the left one's."""
        raise ValueError(f"a {self.kind} layer is not separable")

    def stretch(self, inputs: Tensor, outputs: Tensor) -> float:
        """Return the rows that a separable right factor takes for each row of this call."""
        return 1

    def stock(self, matrix: Tensor, bias: Tensor | None = None, mix: bool = False) -> nn.Module:
        """Make the `torch.nn` layer that does what `apply` does, or what `mix` does."""
        return filled(nn.Linear(matrix.shape[1], len(matrix), device="meta"), matrix, bias)

    def stock_pair(self, left: Tensor, right: Tensor, bias: Tensor | None) -> nn.Module:
        """Make two `torch.nn` layers that compute with left @ right."""
        return nn.Sequential(self.stock(right), self.stock(left, bias, mix=True))

    def attributes(self, outputs: int, inputs: int) -> dict[str, Any]:
        """Return the attributes that models read from such a layer."""
        return {"in_features": inputs, "out_features": outputs}

    def entry(self) -> dict[str, Any]:
        """Describe, ready for JSON, how rows are made of the inputs. A manifest holds this."""
        return {}


def filled(layer: Any, matrix: Tensor, bias: Tensor | None) -> nn.Module:
    """Give a stock `layer` on the meta device copies of `matrix` and `bias`."""
    layer.weight = nn.Parameter(matrix.detach().reshape(layer.weight.shape).clone())
    layer.bias = None if bias is None else nn.Parameter(bias.detach().clone())
    return layer


def _some(rows: Tensor, places: Tensor | None) -> Tensor:
    rows = rows.reshape(-1, rows.shape[-1])
    return rows if places is None else rows.index_select(0, places)
