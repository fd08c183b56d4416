"""`nn.Linear`, and the interface that every other kind of layer overrides."""

from collections.abc import Iterator, Sequence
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
    groups = 1
    """The parts of a row of inputs. Each goes through its own share of the rows of A."""

    @classmethod
    def types(cls) -> tuple[type[nn.Module], ...]:
        """Return the classes of this kind."""
        return (nn.Linear,)

    @classmethod
    def of(cls, module: Any) -> "Operation":
        """Return the operation of a `module` of this kind."""
        return cls()

    @property
    def maps_rows(self) -> bool:
        """Whether each row of outputs is A·x + b for one row x, as centring and the refit need."""
        return self.groups == 1

    @property
    def patch_axes(self) -> int:
        """The last axes of `patches`, which make up one row."""
        return 1

    @property
    def padding_row(self) -> int | None:
        """The row of an embedding that lookups give no gradient."""
        return None

    def patches(self, inputs: Tensor) -> Tensor:
        """View what the layer receives as rows, with no copy of what they share."""
        return inputs

    def fits(self, inputs: Tensor, columns: int) -> bool:
        """Tell whether `inputs` have a shape that a matrix of so many `columns` takes."""
        return inputs.ndim > 0 and inputs.shape[-1] == columns

    def biases(self, outputs: int) -> int:
        """Return the length of the bias, for a matrix with so many `outputs`."""
        return outputs

    def count_rows(self, inputs: Tensor, outputs: Tensor, shape: tuple[int, int]) -> float:
        """Count the rows in one call, for a matrix of `shape`."""
        return outputs.numel() / max(1, shape[self.looks_up])

    def sized(self, inputs: Tensor, output_size: Sequence[int] | None) -> "Operation":
        """Return the operation for a call that asks for an `output_size`."""
        if output_size is not None:
            raise TypeError(f"a {self.kind} layer takes one argument")
        return self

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

    def pooled(self, outputs: Tensor) -> Tensor:
        """Add up the outputs of neighbouring positions, if the layer has any."""
        return outputs

    def some_inputs(self, inputs: Tensor, places: Tensor | None = None) -> Tensor:
        """Return the input rows at `places`, or all, as a matrix."""
        return _some(self.input_rows(inputs), places)

    @property
    def rows_at_once(self) -> int:
        """The most rows in one of the `input_chunks`."""
        return 2**62

    def input_chunks(self, inputs: Tensor, places: Tensor | None = None) -> Iterator[Tensor]:
        """Yield `some_inputs` in parts. Rows that overlap would take many times their source."""
        yield self.some_inputs(inputs, places)

    def some_outputs(self, outputs: Tensor, places: Tensor | None = None) -> Tensor:
        """Return the output rows at `places`, or all, as a matrix."""
        return _some(self.output_rows(outputs), places)

    def apply(self, inputs: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
        """Compute the layer's output with any (k, inputs) `matrix` in the place of A."""
        return F.linear(inputs, matrix, bias)

    def factored(self, rank: int) -> tuple["Operation", "Operation"]:
        """Return the operations of two factors: the right one's, then the left one's."""
        return self, self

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

    def torch_layer(self, matrix: Tensor, bias: Tensor | None = None) -> nn.Module:
        """Make the `torch.nn` layer that does what `apply` does."""
        return filled(nn.Linear(matrix.shape[1], len(matrix), device="meta"), matrix, bias)

    def whole(self, matrix: Tensor, bias: Tensor | None) -> nn.Module:
        """Make a dense layer whose state dict cannot be misread as that of the user's layer."""
        return self.torch_layer(matrix, bias)

    def torch_pair(self, left: Tensor, right: Tensor, bias: Tensor | None) -> nn.Module:
        """Make two `torch.nn` layers that compute with left @ right."""
        first, second = self.factored(len(right))
        return nn.Sequential(first.torch_layer(right), second.torch_layer(left, bias))

    def attributes(self, outputs: int, inputs: int) -> dict[str, Any]:
        """Return the attributes that models read from such a layer."""
        return {"in_features": inputs, "out_features": outputs}

    def entry(self) -> dict[str, Any]:
        """Describe, ready for JSON, how rows are made of the inputs. A manifest holds this."""
        return {}


def filled(layer: Any, matrix: Tensor, bias: Tensor | None) -> nn.Module:
    """Give a `torch.nn` `layer` on the meta device copies of `matrix` and `bias`."""
    layer.weight = nn.Parameter(matrix.detach().reshape(layer.weight.shape).contiguous().clone())
    layer.bias = None if bias is None else nn.Parameter(bias.detach().clone())
    return layer


def _some(rows: Tensor, places: Tensor | None) -> Tensor:
    rows = rows.reshape(-1, rows.shape[-1])
    return rows if places is None else rows.index_select(0, places)
