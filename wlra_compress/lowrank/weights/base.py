"""What every compact form of the weights W can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.lowrank.entries import with_values


class Weights(ABC):
    """A non-negative (n, d) matrix W, stored in far fewer than n·d numbers."""

    kind: ClassVar[str]
    """The form's name in saved files."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, d)."""

    @property
    @abstractmethod
    def rank(self) -> int:
        """An upper bound on the rank of W."""

    @abstractmethod
    def tensors(self) -> dict[str, Tensor]:
        """Return everything that defines W, under names that are valid for buffers."""

    @classmethod
    @abstractmethod
    def from_tensors(cls, shape: tuple[int, int], tensors: Mapping[str, Tensor]) -> Self:
        """Undo `tensors()`, without reading any entry."""

    @abstractmethod
    def validate(self) -> None:
        """Refuse tensors that do not fit together, or that hold values out of range."""

    @abstractmethod
    def tile(self, span: slice) -> Tensor:
        """Return the consecutive rows W[span] as a dense tensor."""

    @abstractmethod
    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return W[rows, columns], for two index vectors of one length."""

    @abstractmethod
    def apply_inverse(self, left: Tensor, right: Tensor, x: Tensor) -> Tensor:
        """Return x @ (W⁻¹∘(left @ right)).T, with 0 where W is 0, and build no (n, d) matrix.

        `left` is (n, k), `right` is (k, d), `x` is (..., d) and the result is (..., n).
        """

    @abstractmethod
    def multiply_adds(self, rank: int) -> int:
        """Return what `apply_inverse` costs for one vector, with factors of this `rank`."""

    @property
    def num_parameters(self) -> int:
        """Every stored number, indices included."""
        return sum(tensor.numel() for tensor in self.tensors().values())

    def to_dense(self) -> Tensor:
        """Return W as an (n, d) tensor."""
        return self.tile(slice(None))

    def multiply(self, matrix: Tensor) -> Tensor:
        """Return W∘`matrix`, which is sparse if `matrix` is."""
        if matrix.is_sparse:
            matrix = matrix.coalesce()
            return with_values(matrix, self.at(*matrix.indices()) * matrix.values())
        return self.to_dense() * matrix

    def to(self, device: torch.device | str, dtype: torch.dtype) -> Self:
        """Return the same weights on `device`, with values in `dtype`."""
        moved = {
            name: tensor.detach().to(device, dtype if tensor.is_floating_point() else tensor.dtype)
            for name, tensor in self.tensors().items()
        }
        return self.from_tensors(self.shape, moved)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, num_parameters={self.num_parameters})"


def inverse(weights: Tensor) -> Tensor:
    """Return 1 / `weights`, and 0 where they are 0."""
    return torch.where(weights == 0, weights, weights.reciprocal())


def check_values(name: str, values: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> None:
    """Refuse anything but finite, non-negative floats of this `shape` and `dtype`."""
    if values.shape != shape or values.dtype != dtype or not values.is_floating_point():
        raise Error(
            f"The weights' {name} are {values.dtype} of shape {tuple(values.shape)}. "
            f"They must be floats of shape {shape}, all in one dtype."
        )
    if not (values.isfinite() & (values >= 0)).all():
        raise Error(f"The weights' {name} hold a negative, infinite or NaN value. Set it to 0.")
