"""A quantized layer that is described to the compiled kernel once, and not at each call."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from wlra_compress.kernels import calls, current_path, operators
from wlra_compress.kernels.plain import EXACT
from wlra_compress.layers import compiled
from wlra_compress.layers.compressed import StandIn
from wlra_compress.layers.product import ProductLayer

PACKED = {"packed int8": 8, "packed int16": 16, "packed": EXACT}
"""The compiled kernel's names in reports, fastest first, and the bits of their inputs."""

_LEAST_CHANNELS = {"avx512vbmi": 128, "avx512": 128, "avx2": 256, "neon": 256}
"""Gathering a patch costs the same for any number of output channels, so it pays only for many.
Fitted on ResNet-18 but for NEON's, which is a guess."""
_UNDESCRIBED = {"steps": (), "linear": None, "description": None}


class FrozenLayer(StandIn):
    """Computes `source`, and then multiplies and shifts each output as a folded norm would."""

    _source: ProductLayer
    steps: Sequence[compiled.KernelCall]
    linear: calls.KernelWeights | None
    """The weights of the one step, if that multiplies rows."""
    description: Any
    """The description of the one step, as a tensor that a compiled graph can take."""

    def __init__(
        self,
        source: ProductLayer,
        norm: tuple[Tensor, Tensor] | None = None,
        channels_last: bool = False,
    ) -> None:
        super().__init__(source)
        # As a child, it is moved and exported with the model.
        self.add_module("packed", source)
        self.operation, self.norm, self.channels_last = source.operation, norm, channels_last
        self.obstacle = _obstacle(source)
        """Why the weights are unpacked for torch's convolution at each call, if they are."""
        self.eval().use(EXACT)

    def in_channels_last(self) -> "FrozenLayer":
        return FrozenLayer(self._source, self.norm, channels_last=True)

    def use(self, input_bits: int) -> None:
        """Take inputs of so many bits from now on."""
        self.input_bits, source = input_bits, self._source
        self.dtype = source.reference.dtype
        vars(self).update(_UNDESCRIBED)
        if self.obstacle or not source.fits_kernel():
            return
        bias: Tensor | None = source.bias
        multiplier = None
        if self.norm is not None:
            multiplier, shift = self.norm
            bias = shift if bias is None else bias * multiplier + shift
        self.steps = source.steps(input_bits, bias, multiplier, lasting=True)
        if self.operation.takes_rows:
            described = bytearray(self.steps[0].weights.description)
            self.description = torch.frombuffer(described, dtype=torch.uint8).clone()
            self.linear = None if self.operation.looks_up else self.steps[0].weights

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        if output_size is not None:
            return self._normed(self._source.forward(input, output_size))
        linear = None if is_dynamo_compiling() else self.linear
        if linear is not None and (output := linear.multiply_common(input)) is not None:
            return output
        operation, (outputs, inputs) = self.operation, self._source.shape
        usable = self.steps and compiled.accepts(operation, input, inputs)
        if usable and not calls.needs_gradient(input):
            if not torch.compiler.is_compiling():
                return compiled.run(self.steps, input, self.dtype, self.channels_last)
            if operation.looks_up:
                return operators.described(input, self.description, inputs).to(self.dtype)
            if operation.takes_rows:
                output = operators.described(input, self.description, outputs)
                return output.to(calls.output_dtype(input))
        if operation.looks_up:
            return self._source.take(input)
        if self.channels_last and input.ndim == 4:
            input = input.contiguous(memory_format=torch.channels_last)
        # TorchScript cannot record the quantization of the inputs, and would gain nothing by it.
        bits = EXACT if torch.jit.is_tracing() else self.input_bits  # type: ignore[attr-defined]
        return self._normed(self._source.multiply(input, bits))

    def _normed(self, output: Tensor) -> Tensor:
        if self.norm is None:
            return output
        shape = -1, *[1] * (self.operation.patch_axes - 1)
        multiplier, shift = (each.to(output).view(shape) for each in self.norm)
        return torch.addcmul(shift, output, multiplier)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self.use(self.input_bits)
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Addresses mean nothing to a copy.
        return super().__getstate__() | _UNDESCRIBED

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.use(self.input_bits)

    def extra_repr(self) -> str:
        return f"{self._source.kind}, shape={self._source.shape}, input_bits={self.input_bits}"


def _obstacle(layer: ProductLayer) -> str:
    if not layer.operation.has_kernel:
        return "it is grouped or transposed"
    if layer.operation.takes_rows:
        return ""
    channels = layer.stages(layer.operation)[0].matrix.shape[0]
    few = channels < _LEAST_CHANNELS.get(current_path(), math.inf)
    return "it has too few channels for patches to pay" if few else ""
