"""What the layers that hold rounded matrices have in common."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from wlra_compress.kernels import calls, operators
from wlra_compress.kernels.calls import Weights
from wlra_compress.kernels.plain import EXACT, quantize_inputs
from wlra_compress.layers import compiled
from wlra_compress.layers.compressed import LINEAR, CompressedLayer
from wlra_compress.layers.hooks import has_hooks
from wlra_compress.layers.packed_matrix import PackedMatrix
from wlra_compress.layers.sites.linear import Operation


class Stage(NamedTuple):
    """One product with a rounded matrix."""

    operation: Operation
    matrix: PackedMatrix

    def apply(self, input: Tensor, bias: Tensor | None, input_bits: int = EXACT) -> Tensor:
        """Compute in a way that autograd and torch's tracers can follow."""
        operation, matrix = self
        if not operation.takes_rows:
            if input_bits == EXACT:
                return self._apply_unpacked(input, bias)
            rows = operation.patches(input).flatten(-operation.patch_axes)
            output = Stage(LINEAR, matrix).apply(rows, bias, input_bits)
            return output.movedim(-1, -operation.patch_axes).contiguous()
        if exact := compiled.exact_bits(operation, [matrix], input):
            output = operators.product(input, matrix.packed(), bias, min(exact, input_bits))
            return output.to(calls.output_dtype(input))
        if input_bits < EXACT:
            input = quantize_inputs(input, input_bits, matrix.grid.block_size[1])
        return self._apply_unpacked(input, bias)

    def _apply_unpacked(self, input: Tensor, bias: Tensor | None) -> Tensor:
        """Unpack and multiply a tile at a time. A backward pass unpacks the matrix again."""
        operation, matrix = self

        def part(input: Tensor, tile: slice) -> Tensor:
            return operation.apply(input, matrix.rows(tile), None if bias is None else bias[tile])

        again = torch.is_grad_enabled() and not (matrix.latent or torch.compiler.is_compiling())
        parts = [
            checkpoint(part, input, tile, use_reentrant=False, preserve_rng_state=False)
            if again
            else part(input, tile)
            for tile in (matrix.tiles() if operation.takes_rows else [slice(0, None)])
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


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

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        if output_size is not None:
            sized = self.for_user(self.operation.sized(input, output_size), None)
            sized.bias = self.bias
            return sized(input)
        if not (torch.compiler.is_compiling() or self._needs_gradient(input)):
            matrices = [matrix for band in self.stacked()[0] for matrix in band]
            if input_bits := compiled.exact_bits(self.operation, matrices, input):
                steps = self.steps(input_bits, self.bias)
                return compiled.run(steps, input, matrices[0].gain.dtype)
        return self.take(input) if self.operation.looks_up else self.multiply(input)

    def fits_kernel(self) -> bool:
        """Tell whether the compiled kernel takes the device and the dtype of all its matrices."""
        return all(operators.fits(matrix.packed()) for matrix in self.matrices)

    def _needs_gradient(self, input: Tensor) -> bool:
        return torch.is_grad_enabled() and calls.needs_gradient(input, *self.parameters())

    def steps(
        self,
        input_bits: int,
        bias: Tensor | None,
        multiplier: Tensor | None = None,
        lasting: bool = False,
    ) -> list[compiled.Step]:
        """Describe the layer's tensors, where they are now, to the compiled kernel."""
        if self.operation.takes_rows:
            bands, places = self.stacked()
            packed = [[matrix.packed() for matrix in band] for band in bands]
            weights = Weights(packed, input_bits, bias, multiplier, places, lasting)
            return [compiled.Step(self.operation, weights)]
        stages = self.stages()
        ends = [(None, None)] * (len(stages) - 1) + [(bias, multiplier)]
        return [
            compiled.Step(operation, Weights([[matrix.packed()]], input_bits, *end, None, lasting))
            for (operation, matrix), end in zip(stages, ends, strict=True)
        ]

    def stacked(self) -> tuple[list[list[PackedMatrix]], Tensor | None]:
        """Return each band's matrix or its left and right factor, and the rows' packed places."""
        raise NotImplementedError

    def unpacked(self) -> Callable[[Tensor], Tensor]:
        """Return what computes as this layer does, for a run of calls, and unpacks only once."""
        pieces, places = self.pieces()
        if places is not None or has_hooks(self) or "forward" in vars(self):
            return self
        *early, last = [(stage.operation, stage.matrix.rows()) for stage in pieces[0].stages()]

        def multiply(input: Tensor) -> Tensor:
            for operation, matrix in early:
                input = operation.apply(input, matrix)
            return last[0].apply(input, last[1], self.bias)

        return multiply

    def stages(self) -> list[Stage]:
        """List the products that the layer's inputs go through, in order."""
        raise NotImplementedError

    def pieces(self) -> tuple[list["PackedLayer"], Tensor | None]:
        """Return the layers with `stages` whose rows make up this one's, and each row's place."""
        return [self], None

    def multiply(self, input: Tensor, input_bits: int = EXACT) -> Tensor:
        """Apply the operation with the bias, a stage at a time."""
        *early, last = self.stages()
        for stage in early:
            input = stage.apply(input, None, input_bits)
        return last.apply(input, self.bias, input_bits)

    def take(self, indices: Tensor) -> Tensor:
        """Return the rows at `indices`, as (..., inputs)."""
        raise NotImplementedError

    def to_stock(self) -> nn.Module:
        return self.operation.whole(self.to_dense(), self.bias)

    def for_user(self, operation: Operation, bias: Tensor | None) -> Self:
        """Make a layer that is tied to this one: it uses the same matrix in its own way."""
        return type(self)(self.shape, operation, bias, **dict(self.named_children()))
