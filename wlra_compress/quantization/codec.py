"""What a codec is: one way to store one matrix in few bits."""

import math
from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from wlra_compress.quantization.weighting import Weighting, loss

Shape: TypeAlias = tuple[int, int]
Layout: TypeAlias = dict[str, tuple[Shape | None, torch.dtype]]


class Encoded(NamedTuple):
    tensors: dict[str, Tensor]
    """What is stored, under the names of the codec's `layout`."""
    values: Tensor
    """The (n, d) matrix that those decode to."""


@dataclass(frozen=True)
class Codec:
    """A subclass gives `name`, `offered`, `layout`, `encode` and `decode`.

    An error E in an (outputs, inputs) matrix has the loss ‖L_Gᵀ·E·L_C‖². `rows` holds L_G, the
    Cholesky factor of the covariance of output gradients, and `columns` L_C, that of the inputs.
    """

    name: ClassVar[str]
    bits: int
    """The width, from 1 to 8, that reports show and that `bits=` selects."""

    @classmethod
    def offered(cls, factor: bool) -> list[Self]:
        """List the settings that a byte budget chooses from, for a whole matrix or a `factor`."""
        raise NotImplementedError

    def layout(self, shape: Shape) -> Layout:
        """Give each stored tensor's shape and dtype. The shape is None if the values decide it."""
        raise NotImplementedError

    def encode(self, matrix: Tensor, rows: Weighting, columns: Weighting) -> Encoded:
        """Quantize `matrix` with as little loss as the codec can."""
        raise NotImplementedError

    def decode(
        self, tensors: Mapping[str, Tensor], columns: int, indices: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """Return the rows at `indices` as (..., columns)."""
        raise NotImplementedError

    def for_shape(self, shape: Shape) -> Self:
        """Fit one of the `offered` settings to a matrix of `shape`."""
        return self

    def with_row_scales(self) -> Self:
        """Return a setting near this one in which rows share no scale, so `zero_rows` is exact."""
        return self

    def zero_rows(self, encoded: Encoded, rows: Tensor) -> Encoded:
        """Make the `rows` of a mask decode to exactly zero, if they do not yet."""
        return encoded

    def nbytes(self, shape: Shape) -> int:
        """Count the stored bytes. A codec that leaves a shape open overrides this to estimate."""
        layout = self.layout(shape).values()
        return sum(math.prod(size) * dtype.itemsize for size, dtype in layout if size is not None)

    def estimate_loss(self, matrix: Tensor, rows: Weighting, columns: Weighting) -> float:
        """Predict the loss of `encode`. It is called for every setting, so a shortcut pays."""
        return float(loss(self.encode(matrix, rows, columns).values - matrix, rows, columns))

    @property
    def gaussian_error(self) -> float:
        """The mean squared error on standard normal numbers, which predicts a factor's loss."""
        return min(0.5, 3 * 4.0**-self.bits)

    def clipping_penalty(self, feedback_gain: float | Tensor) -> float | Tensor:
        """Return the factor by which the loss exceeds what error feedback promises."""
        return 1.0

    def count_rows(self, tensors: Mapping[str, Tensor]) -> int:
        """Tell from stored tensors how many rows their matrix has."""
        return max(len(tensor) for tensor in tensors.values() if tensor.ndim)

    def entry(self) -> dict[str, Any]:
        """Describe the codec for JSON. `from_entry` undoes that."""
        return {"codec": self.name} | asdict(self)

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> Self:
        return cls(*(entry[field.name] for field in fields(cls)))

    def numbers(self) -> tuple[int, ...]:
        """List the fields as integers, for a state dict. `from_numbers` undoes that."""
        return astuple(self)

    @classmethod
    def from_numbers(cls, *numbers: int) -> Self:
        return cls(*numbers)
