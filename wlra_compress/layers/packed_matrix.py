"""A rounded matrix that stays packed."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.kernels.operators import dequantize
from wlra_compress.kernels.plain import Matrix, tiles
from wlra_compress.kernels.sharing import copy_on_write
from wlra_compress.layers.compressed import own_copy
from wlra_compress.rounding.grid import SCALE_DTYPE, Grid

GRID = "grid_shape"
"""An empty buffer of shape (0, columns, bits, *block_size): a state dict's record of the grid."""


class Latent(Protocol):
    """Stands in for the codes and the scales while they are trained."""

    def matrix(self) -> Tensor:
        """Return the whole matrix, before its gain."""

    def tensors(self) -> list[Tensor]:
        """Return what is trained."""


class PackedMatrix(nn.Module):
    """The matrix gain · scale · (code - middle), with a scale for each block of the `grid`.

    `gain` is its one parameter. It has the model's dtype, and the matrix is unpacked to that.
    """

    codes: Tensor
    scale: Tensor
    latent: Latent | None = None

    def __init__(
        self, shape: tuple[int, int], grid: Grid, codes: Tensor, scale: Tensor, gain: Tensor
    ) -> None:
        super().__init__()
        for name, tensor, size, dtype in (
            ("codes", codes, grid.codes_shape(shape), torch.uint8),
            ("scale", scale, grid.scales_shape(shape), SCALE_DTYPE),
        ):
            if (tuple(tensor.shape), tensor.dtype) != (size, dtype):
                raise ValueError(
                    f"its {name} are {tensor.dtype} of shape {tuple(tensor.shape)}, where "
                    f"{grid.bits} bits for a {shape} matrix take {dtype} of shape {size}"
                )
            self.register_buffer(name, copy_on_write(tensor))
        self.register_buffer(GRID, codes.new_empty(0, shape[1], grid.bits, *grid.block_size))
        if gain.ndim or not (scale.isfinite().all() and gain.isfinite()):
            raise ValueError("its scales are not finite, or its gain is not one finite number")
        self.shape, self.grid, self.gain = shape, grid, nn.Parameter(own_copy(gain))

    @classmethod
    def restore(
        cls,
        name: str,
        shape: tuple[int, int],
        tensors: Mapping[str, Tensor],
        entry: Mapping[str, Any],
    ) -> Self:
        """Make the matrix `name` of a layer, from the layer's tensors and its manifest entry."""
        bits, (height, width) = entry[name]["bits"], entry[name]["block_size"]
        limits = zip((bits, height, width), (8, 2**16, shape[1]), strict=True)
        if not all(type(value) is int and 1 <= value <= most for value, most in limits):
            raise ValueError(f"{entry[name]} is no grid for a {shape} matrix")
        grid = Grid(bits, (height, width))
        return cls(shape, grid, *(tensors[f"{name}.{key}"] for key in ("codes", "scale", "gain")))

    def entry(self) -> dict[str, Any]:
        return describe_grid(self.grid)

    def own_numbers(self) -> int:
        return self.shape[0] * self.shape[1]

    def packed(self) -> Matrix:
        """Return the tensors as the kernel takes them."""
        held: Any = self._buffers
        return Matrix(held["codes"], held["scale"], self.gain, self.shape[1], self.grid)

    def tiles(self) -> list[slice]:
        """Cut the rows into runs that are small enough to unpack at once."""
        return [slice(0, None)] if self.latent else tiles(*self.shape)

    def rows(self, tile: slice = slice(0, None)) -> Tensor:
        """Unpack one of the `tiles`, or all rows."""
        if self.latent:
            return (self.latent.matrix() * self.gain).to(self.gain.dtype)
        return self.take(torch.arange(self.shape[0], device=self.codes.device)[tile])

    def take(self, indices: Tensor) -> Tensor:
        """Unpack the rows at `indices` of any shape, as (..., columns)."""
        if self.latent:
            return F.embedding(indices, self.rows())
        return dequantize(self.packed(), indices).to(self.gain.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Seen as integers, the scales follow `.to(device)` and keep their size under `.float()`.
        self.scale = self.scale.view(torch.int16)
        try:
            return super()._apply(fn, recurse)
        finally:
            self.scale = self.scale.view(SCALE_DTYPE)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, bits={self.grid.bits}, block_size={self.grid.block_size}"


def describe_grid(grid: Grid) -> dict[str, Any]:
    return {"bits": grid.bits, "block_size": list(grid.block_size)}


def recognize_grids(tensors: Mapping[str, Tensor], *names: str) -> dict[str, Any] | None:
    """Return the manifest's fields for the matrices `names` of a state dict, if it has them."""
    if not all(f"{name}.{GRID}" in tensors for name in names):
        return None
    shapes = {name: tensors[f"{name}.{GRID}"].shape for name in names}
    return {name: {"bits": own[2], "block_size": list(own[3:])} for name, own in shapes.items()}
