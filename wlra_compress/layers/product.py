"""A layer that multiplies by one matrix after another, each of them in floats or quantized."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, Self, TypeGuard

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling
from torch.utils.checkpoint import checkpoint

from wlra_compress.kernels import calls, operators
from wlra_compress.kernels.calls import KernelWeights
from wlra_compress.kernels.convolution import quantized_operands
from wlra_compress.kernels.plain import EXACT, quantize_inputs
from wlra_compress.layers import compiled
from wlra_compress.layers.compiled import LayerKernel
from wlra_compress.layers.compiled_convolution import is_product_of_rows
from wlra_compress.layers.compressed import CompressedLayer
from wlra_compress.layers.hooks import has_hooks
from wlra_compress.layers.lazy_weight import detach_padding
from wlra_compress.layers.matrices import KernelMatrix, QuantizedMatrix, quantized_matrices
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.quantization import Codec, Shape

INPUT_FORMAT = "input_format"
"""The empty buffer by whose shape, (0, input_bits, channels_last), a state dict records those."""

_simulating = ContextVar("simulating", default=False)


@contextmanager
def simulated_inputs() -> Iterator[None]:
    """Round layers' inputs to their `input_bits` where no kernel does so too, as on a GPU."""
    token = _simulating.set(True)
    try:
        yield
    finally:
        _simulating.reset(token)


class Stage(NamedTuple):
    """The product with one matrix."""

    operation: Operation
    matrix: Any

    def apply(self, input: Tensor, bias: Tensor | None, input_bits: int = EXACT) -> Tensor:
        """Compute in a way that autograd and torch's tracers can follow."""
        operation, matrix = self
        if not isinstance(matrix, QuantizedMatrix):
            return operation.apply(input, matrix, bias)
        if not isinstance(matrix, KernelMatrix) or matrix.latent is not None:
            return self._apply_decoded(matrix, input, bias)
        if input_bits < EXACT and not is_compiling() and _simulating.get():
            return self._simulate(input, bias, input_bits)
        if operation.takes_rows and compiled.takes_product(packed := matrix.packed(), input):
            return operators.product(input, packed, bias, input_bits)
        return self._apply_decoded(matrix, input, bias)

    def _simulate(self, input: Tensor, bias: Tensor | None, input_bits: int) -> Tensor:
        operation, matrix = self
        axes = operation.patch_axes
        if operation.takes_rows or is_product_of_rows(operation):
            rows = quantize_inputs(input.movedim(-axes, -1), input_bits, matrix.packed())
            return self.apply(rows.movedim(-1, -axes), bias)
        return operation.apply(*quantized_operands(input, matrix.rows(), axes), bias)

    def _apply_decoded(self, matrix: QuantizedMatrix, input: Tensor, bias: Tensor | None) -> Tensor:
        """Decode and multiply a tile at a time. A backward pass decodes the matrix again."""
        operation = self.operation

        def part(input: Tensor, tile: slice) -> Tensor:
            return operation.apply(input, matrix.rows(tile), None if bias is None else bias[tile])

        again = torch.is_grad_enabled() and matrix.latent is None
        again = again and not (is_compiling() or torch.jit.is_tracing())  # type: ignore[attr-defined]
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

    _kernel: LayerKernel | None = None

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

    @property
    def input_bits(self) -> int:
        """The precision of its inputs on a CPU, in eval mode where no gradient is needed."""
        record = self._buffers.get(INPUT_FORMAT)
        return EXACT if record is None else record.shape[1]

    @property
    def channels_last(self) -> bool:
        """Whether, at that precision, a convolution's outputs always have their channels last."""
        record = self._buffers.get(INPUT_FORMAT)
        return record is not None and record.shape[2] == 1

    def set_inputs(self, bits: int, channels_last: bool = False) -> None:
        if bits != EXACT and bits not in compiled.widths(self.operation):
            raise ValueError(f"a {self.operation.kind} layer takes no inputs of {bits} bits")
        self._buffers.pop(INPUT_FORMAT, None)
        self._kernel = None
        if bits != EXACT:
            record = torch.empty(
                0, bits, channels_last, dtype=torch.uint8, device=self.reference.device
            )
            self.register_buffer(INPUT_FORMAT, record)

    def with_inputs_of(self, state: Mapping[str, Tensor], prefix: str = "") -> Self:
        """Take the format of its inputs from a `state` dict."""
        record = state.get(prefix + INPUT_FORMAT)
        _, bits, channels_last = (0, EXACT, 0) if record is None else record.shape
        self.set_inputs(bits, channels_last == 1)
        return self

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        if output_size is not None:
            stages = self.stages(self.operation.sized(input, output_size))
            return _through(stages, input, self.bias)
        if not is_compiling() and (kernel := self._kernel_for(input)):
            output = kernel.run(input, EXACT if self.training else kernel.input_bits)
            if output is not None:
                return output
        if self.operation.looks_up:
            return detach_padding(self.take(input), input, self.operation.padding_row)
        is_exact = self.training or self._needs_gradient(input)
        return self.multiply(input, EXACT if is_exact else self.input_bits)

    def multiply(self, input: Tensor, input_bits: int = EXACT) -> Tensor:
        """Apply the operation with the bias, a stage at a time."""
        return _through(self.stages(self.operation), input, self.bias, input_bits)

    def _kernel_for(self, input: Tensor) -> LayerKernel | None:
        """Return what computes the whole layer on `input` in one call, unless torch must."""
        if not calls.can_take(input):
            return None
        kernel = self._kernel
        if kernel is None or not kernel.fits(self):
            if self._needs_gradient(input):
                return None
            kernel = self._kernel = LayerKernel(self) if compiled.has_kernel(self) else None
        elif torch.is_grad_enabled() and (input.requires_grad or kernel.trains()):
            return None
        return kernel

    def kernel_for_steps(self, *tensors: Tensor) -> tuple[KernelWeights, int] | None:
        """Return its weights and input bits, if a recurrence on `tensors` need not call it."""
        if is_compiling() or self._is_watched() or calls.needs_gradient(*tensors):
            return None
        kernel = self._kernel_for(tensors[0]) if all(map(calls.can_take, tensors)) else None
        if kernel is None or kernel.weights is None:
            return None
        return kernel.weights, calls.needed_bits(
            tensors[0].dtype, EXACT if self.training else kernel.input_bits
        )

    def unpacked(self) -> Callable[[Tensor], Tensor]:
        """Return what computes as this layer does, for a run of calls, and decodes only once."""
        if self._is_watched() or not self.codecs or self.pieces()[1] is not None:
            return self
        stages = [Stage(s.operation, s.matrix.rows()) for s in self.stages(self.operation)]
        return lambda input: _through(stages, input, self.bias)

    def _needs_gradient(self, input: Tensor) -> bool:
        # The replicas of DataParallel have these as attributes, and not as parameters.
        gains = (getattr(matrix, "gain", matrix) for matrix in self.matrices)
        return calls.needs_gradient(input, self.bias, *gains)

    def _is_watched(self) -> bool:
        return has_hooks(self) or "forward" in vars(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        bits, channels_last = self.input_bits, self.channels_last
        self.set_inputs(EXACT)
        try:
            return super()._apply(fn, recurse)
        finally:
            self.set_inputs(bits, channels_last)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self._kernel = None
        if any(key.endswith(".gain") and key.startswith(prefix) for key in state_dict):
            self.with_inputs_of(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        # Addresses mean nothing to a copy.
        return super().__getstate__() | {"_kernel": None}

    def extra_repr(self) -> str:
        bits = f", input_bits={self.input_bits}" if self.input_bits < EXACT else ""
        return super().extra_repr() + bits

    def for_user(self, operation: Operation, bias: Tensor | None) -> Self:
        """Make a layer that is tied to this one: it uses the same matrix in its own way."""
        return type(self)(self.shape, operation, bias, **dict(self.named_children()))


def is_quantized(module: nn.Module | None) -> TypeGuard[ProductLayer]:
    return isinstance(module, ProductLayer) and bool(module.codecs)


def has_input_formats(model: nn.Module) -> bool:
    return any(INPUT_FORMAT in module._buffers for module in model.modules())


def decoded(matrix: Tensor | QuantizedMatrix) -> Tensor:
    return matrix.rows() if isinstance(matrix, QuantizedMatrix) else matrix


def _through(stages: list[Stage], input: Tensor, bias: Tensor | None, bits: int = EXACT) -> Tensor:
    for stage in stages[:-1]:
        input = stage.apply(input, None, bits)
    return stages[-1].apply(input, bias, bits)
