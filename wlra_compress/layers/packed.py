"""What the layers that hold rounded matrices have in common."""

from typing import Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from wlra_compress.layers.compressed import CompressedLayer
from wlra_compress.layers.packed_matrix import PackedMatrix
from wlra_compress.layers.sites.linear import Operation


class PackedLayer(CompressedLayer):
    """A layer whose matrix lives in child modules, so that tied layers can share them.

    It serves both ways of using a matrix: multiplying by it, and looking up its rows.
    """

    def __init__(
        self, shape: tuple[int, int], operation: Operation, bias: Tensor | None, **parts: nn.Module
    ) -> None:
        super().__init__(shape, operation, bias)
        for name, part in parts.items():
            self.add_module(name, part)

    @property
    def matrices(self) -> list[PackedMatrix]:
        return [module for module in self.modules() if isinstance(module, PackedMatrix)]

    @property
    def reference(self) -> Tensor:
        return next(next(self.children()).parameters())

    @property
    def bits(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(matrix.grid.bits for matrix in self.matrices)

    def forward(self, input: Tensor) -> Tensor:
        return self.take(input) if self.operation.looks_up else self.multiply(input)

    def multiply(self, input: Tensor) -> Tensor:
        """Apply the operation, with the bias."""
        raise NotImplementedError

    def take(self, indices: Tensor) -> Tensor:
        """Return the rows at `indices`, as (..., inputs)."""
        raise NotImplementedError

    def to_stock(self) -> nn.Module:
        return self.operation.stock(self.to_dense(), self.bias)

    def for_user(self, operation: Operation, bias: Tensor | None) -> Self:
        """Make a layer that is tied to this one: it uses the same matrix in its own way."""
        return type(self)(self.shape, operation, bias, **dict(self.named_children()))

    def product(
        self, input: Tensor, matrix: PackedMatrix, bias: Tensor | None, mix: bool = False
    ) -> Tensor:
        """Do the operation's `apply` or `mix`. A backward pass unpacks the matrix again."""
        tiles = matrix.tiles() if self.operation.takes_rows else [slice(0, None)]
        function = self.operation.mix if mix else self.operation.apply

        def part(input: Tensor, tile: slice) -> Tensor:
            return function(input, matrix.rows(tile), None if bias is None else bias[tile])

        again = torch.is_grad_enabled() and not (matrix.latent or torch.compiler.is_compiling())
        parts = [
            checkpoint(part, input, tile, use_reentrant=False, preserve_rng_state=False)
            if again
            else part(input, tile)
            for tile in tiles
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)
