"""Runs a quantized layer on the CPU kernels, from a description that is made once and kept."""

from operator import getitem
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from wlra_compress.kernels import calls, convolution, gpu
from wlra_compress.kernels.calls import KernelWeights, is_any_autocast
from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.kernels.sharing import address
from wlra_compress.layers.codes import plain
from wlra_compress.layers.compiled_convolution import ConvolutionStage, convolve
from wlra_compress.layers.matrices import KernelMatrix
from wlra_compress.layers.sites.linear import Operation

if TYPE_CHECKING:
    from wlra_compress.layers.product import ProductLayer

_without_checks = torch._C.DisableTorchFunctionSubclass


class LayerKernel:
    """Computes one layer without gradients, for as long as it `fits` that layer.

    At one row, each function call in Python takes as long as thousands of weights do.
    """

    def __init__(self, layer: "ProductLayer") -> None:
        self.operation, self.dtype = layer.operation, layer.reference.dtype
        self.input_bits, self.channels_last = layer.input_bits, layer.channels_last
        self.weights: KernelWeights | None = None
        self._stages: list[ConvolutionStage] = []
        if self.operation.takes_rows:
            pieces, places = layer.pieces()
            bands = [[matrix.packed() for matrix in piece.matrices] for piece in pieces]
            self.weights = KernelWeights(bands, layer.bias, places)
        else:
            stages = layer.stages(self.operation)
            biases = [None] * (len(stages) - 1) + [layer.bias]
            self._stages = [
                ConvolutionStage(*s, bias) for s, bias in zip(stages, biases, strict=True)
            ]
        self._multiplies = self.operation.takes_rows and not self.operation.looks_up

        # A tensor can be replaced or moved without its module's knowing, as by `.data =`.
        modules = list(layer.modules())
        tables: list[dict[str, Any]] = [t for m in modules for t in (m._parameters, m._buffers)]
        slots = [(t, key) for t in tables for key in t if t[key] is not None and t[key].numel()]
        self._tables, self._keys = [table for table, _ in slots], [key for _, key in slots]
        self._held = [plain(table[key]).detach() for table, key in slots]
        self._addresses, self._lacks_bias = list(map(address, self._held)), layer.bias is None
        self._children = [module._modules for module in modules]
        self._old_children = list(map(dict, self._children))

    def fits(self, layer: "ProductLayer") -> bool:
        """Tell whether `layer` still has the same modules, and its tensors the same memory."""
        try:
            with _without_checks():
                addresses = [*map(address, map(getitem, self._tables, self._keys))]
            lacks_bias = layer._parameters["bias"] is None
        except (KeyError, TypeError, RuntimeError):
            return False
        return (
            addresses == self._addresses
            and layer._modules is self._children[0]
            and lacks_bias is self._lacks_bias
            and self._children == self._old_children
        )

    def trains(self) -> bool:
        with _without_checks():
            return any(tensor.requires_grad for tensor in map(getitem, self._tables, self._keys))

    def run(self, input: Tensor, input_bits: int) -> Tensor | None:
        """Return the layer's output, or None for an input that torch should take or refuse."""
        weights, dtype = self.weights, input.dtype
        if weights is not None and not self._multiplies:
            return weights.look_up(input).to(self.dtype) if dtype in calls.INDICES else None
        if is_any_autocast() and dtype in calls.FLOATS and calls.is_autocast(input):
            dtype = torch.get_autocast_dtype("cpu")
        elif dtype is not self.dtype:
            return None
        if weights is None:
            output = self._convolve(input) if input_bits == 8 else None
        elif not input.ndim or input.shape[-1] != weights.inputs:
            return None
        elif dtype is torch.float32:
            return weights.multiply(input, input_bits)
        else:
            output = weights.multiply(input, calls.needed_bits(dtype, input_bits))
        return output if output is None else output.to(dtype)

    def _convolve(self, input: Tensor) -> Tensor | None:
        if not (self.operation.fits(input, 0) and input.numel()):
            return None
        output = convolve(self._stages, input, self.operation.patch_axes)
        return output.contiguous() if input.is_contiguous() and not self.channels_last else output


def widths(operation: Operation) -> tuple[int, ...]:
    """List the `input_bits` below full precision that make `operation` faster."""
    if operation.takes_rows:
        return () if operation.looks_up else (8, 16)
    return (8,) if operation.kind in ("conv1d", "conv2d") else ()


def has_kernel(layer: "ProductLayer") -> bool:
    """Tell whether a `LayerKernel` can be made for `layer`."""
    for matrix in layer.matrices:
        is_packed = isinstance(matrix, KernelMatrix) and matrix.latent is None
        if not (is_packed and calls.fits(matrix.packed())):
            return False
    return layer.operation.takes_rows or (layer.input_bits == 8 and convolution.input_levels() > 0)


def takes_product(matrix: PackedMatrix, input: Tensor) -> bool:
    """Tell whether a kernel multiplies these rows. For wrong ones, torch raises its error."""
    serves = (calls.can_take(input) and calls.fits(matrix)) or gpu.serves(input, matrix)
    if not serves or input.shape[-1:] != (matrix.columns,):
        return False
    dtype = input.dtype
    return dtype is matrix.gain.dtype or (dtype in calls.FLOATS and calls.is_autocast(input))
