"""A layer that multiplies by one matrix after another, each of them in floats or quantized."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, TypeGuard

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from wlra_compress.kernels import calls, operators
from wlra_compress.kernels.calls import KernelWeights
from wlra_compress.kernels.plain import EXACT, as_multiplied
from wlra_compress.layers import compiled
from wlra_compress.layers.compressed import LINEAR, CompressedLayer
from wlra_compress.layers.hooks import has_hooks
from wlra_compress.layers.lazy_weight import detach_padding
from wlra_compress.layers.matrices import KernelMatrix, QuantizedMatrix, quantized_matrices
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.quantization import Codec, Shape


class Stage(NamedTuple):
    """The product with one matrix."""

    operation: Operation
    matrix: Any

    def apply(self, input: Tensor, bias: Tensor | None, input_bits: int = EXACT) -> Tensor:
        """Compute in a way that autograd and torch's tracers can follow."""
        operation, matrix = self
        if not isinstance(matrix, QuantizedMatrix):
            return operation.apply(input, matrix, bias)
        if not isinstance(matrix, KernelMatrix) or (
            input_bits == EXACT and not operation.takes_rows
        ):
            return self._apply_decoded(matrix, input, bias)
        if not operation.takes_rows:
            rows = operation.patches(input).flatten(-operation.patch_axes)
            output = Stage(LINEAR, matrix).apply(rows, bias, input_bits)
            return output.movedim(-1, -operation.patch_axes).contiguous()
        packed = matrix.packed()
        if exact := compiled.exact_bits(operation, [matrix], input):
            return operators.product(input, packed, bias, min(exact, input_bits))
        if input_bits < EXACT:
            input = as_multiplied(input, input_bits, packed)
        if matrix.latent is None and compiled.on_triton(packed, input):
            return operators.product(input, packed, bias, EXACT)
        return self._apply_decoded(matrix, input, bias)

    def _apply_decoded(self, matrix: QuantizedMatrix, input: Tensor, bias: Tensor | None) -> Tensor:
        """Decode and multiply a tile at a time. A backward pass decodes the matrix again."""
        operation = self.operation

        def part(input: Tensor, tile: slice) -> Tensor:
            return operation.apply(input, matrix.rows(tile), None if bias is None else bias[tile])

        again = torch.is_grad_enabled() and matrix.latent is None
        again = again and not (torch.compiler.is_compiling() or torch.jit.is_tracing())  # type: ignore[attr-defined]
        run = (
            partial(checkpoint, part, use_reentrant=False, preserve_rng_state=False)
            if again
            else part
        )
        tiles = matrix.tiles() if operation.takes_rows else [slice(0, None)]
        parts = [run(input, tile) for tile in tiles]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


class ProductLayer(CompressedLayer):
    """Quantized matrices are child modules, so that tied layers can share them.

    The layer serves both ways of using a matrix: multiplying by it, and looking up its rows.
    """

    def __init__(
        self, shape: Shape, operation: Operation, bias: Tensor | None, **parts: Tensor | nn.Module
    ) -> None:
        super().__init__(shape, operation, bias, **parts)
        if operation.padding_row is not None:
            for matrix in quantized_matrices(self):
                matrix.has_padding = True

    @property
    def matrices(self) -> list[Any]:
        """Its parameters or its `QuantizedMatrix` modules, a left factor before its right one."""
        raise NotImplementedError

    def stages(self, operation: Operation) -> list[Stage]:
        """List the products that the inputs of `operation` go through, in order."""
        raise NotImplementedError

    def take(self, indices: Tensor) -> Tensor:
        """Return the rows at `indices`, as (..., inputs)."""
        raise NotImplementedError

    def pieces(self) -> tuple[list["ProductLayer"], Tensor | None]:
        """Return the layers with `stages` whose rows make up this one's, and the packed places."""
        return [self], None

    @property
    def codecs(self) -> tuple[Codec, ...]:
        return tuple(m.codec for m in self.matrices if isinstance(m, QuantizedMatrix))

    @property
    def bits(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(codec.bits for codec in self.codecs)

    @property
    def reference(self) -> Tensor:
        first = self.matrices[0]
        return first.gain if isinstance(first, QuantizedMatrix) else first

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        if output_size is not None:
            stages = self.stages(self.operation.sized(input, output_size))
            return _through(stages, input, self.bias)
        if not torch.compiler.is_compiling() and (input_bits := self._kernel_bits(input)):
            return compiled.run(self.steps(input_bits, self.bias), input, self.reference.dtype)
        if self.operation.looks_up:
            return detach_padding(self.take(input), input, self.operation.padding_row)
        return self.multiply(input)

    def multiply(self, input: Tensor, input_bits: int = EXACT) -> Tensor:
        """Apply the operation with the bias, a stage at a time."""
        return _through(self.stages(self.operation), input, self.bias, input_bits)

    def _kernel_bits(self, input: Tensor) -> int:
        """Return the `input_bits` at which the kernel computes the whole layer, or 0."""
        if not input.is_cpu:
            return 0
        matrices = self.matrices
        if not all(isinstance(matrix, KernelMatrix) for matrix in matrices):
            return 0
        if calls.needs_gradient(input, self.bias, *(matrix.gain for matrix in matrices)):
            return 0
        return compiled.exact_bits(self.operation, matrices, input)

    def fits_kernel(self) -> bool:
        return all(matrix.fits_kernel() for matrix in self.matrices)

    def steps(
        self,
        input_bits: int,
        bias: Tensor | None,
        multiplier: Tensor | None = None,
        lasting: bool = False,
    ) -> list[compiled.KernelCall]:
        """Describe the layer's tensors, where they are now, to the compiled kernel."""
        if self.operation.takes_rows:
            pieces, places = self.pieces()
            packed = [[matrix.packed() for matrix in piece.matrices] for piece in pieces]
            weights = KernelWeights(packed, input_bits, bias, multiplier, places, lasting)
            return [compiled.KernelCall(self.operation, weights)]
        stages = self.stages(self.operation)
        ends = [(None, None)] * (len(stages) - 1) + [(bias, multiplier)]
        return [
            compiled.KernelCall(
                operation, KernelWeights([[matrix.packed()]], input_bits, *end, None, lasting)
            )
            for (operation, matrix), end in zip(stages, ends, strict=True)
        ]

    def unpacked(self) -> Callable[[Tensor], Tensor]:
        """Return what computes as this layer does, for a run of calls, and decodes only once."""
        plain = self.pieces()[1] is None and not (has_hooks(self) or "forward" in vars(self))
        if not (plain and self.codecs):
            return self
        stages = [Stage(s.operation, s.matrix.rows()) for s in self.stages(self.operation)]
        return lambda input: _through(stages, input, self.bias)

    def for_user(self, operation: Operation, bias: Tensor | None) -> Self:
        """Make a layer that is tied to this one: it uses the same matrix in its own way."""
        return type(self)(self.shape, operation, bias, **dict(self.named_children()))


def is_quantized(module: nn.Module | None) -> TypeGuard[ProductLayer]:
    return isinstance(module, ProductLayer) and bool(module.codecs)


def decoded(matrix: Tensor | QuantizedMatrix) -> Tensor:
    return matrix.rows() if isinstance(matrix, QuantizedMatrix) else matrix


def _through(stages: list[Stage], input: Tensor, bias: Tensor | None, bits: int = EXACT) -> Tensor:
    for stage in stages[:-1]:
        input = stage.apply(input, None, bits)
    return stages[-1].apply(input, bias, bits)
