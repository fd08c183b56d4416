"""Runs the stages of a quantized 1-D or 2-D convolution on inputs of 8 bits."""

import math
from collections.abc import Sequence

from torch import Tensor

from wlra_compress.kernels.calls import KernelWeights
from wlra_compress.kernels.convolution import Int8Convolution
from wlra_compress.kernels.sharing import copy_on_write
from wlra_compress.layers.matrices import KernelMatrix
from wlra_compress.layers.sites.convolution import Conv1d, Conv2d, Convolution
from wlra_compress.layers.sites.linear import Operation

_LEAST_CHANNELS = 32
"""From so many input channels on, a 1 x 1 convolution runs as a product of rows."""


class ConvolutionStage:
    """Takes and gives (pictures, channels, height, width). A 1-D convolution has a height of 1."""

    def __init__(self, operation: Operation, matrix: KernelMatrix, bias: Tensor | None) -> None:
        self._window, self._bias, self._rows = _in_two_axes(operation), bias, None
        if is_product_of_rows(operation):
            self._rows = KernelWeights([[matrix.packed()]], bias)
            return
        # With a lazy copy alive, any write moves the tensor, which `LayerKernel.fits` then sees.
        self._guards = [copy_on_write(t) for t in matrix.packed() if isinstance(t, Tensor)]
        window = self._window
        weight = window.weight(matrix.rows().detach())
        self._convolve = Int8Convolution(weight, window.stride, window.dilation, window.groups)

    def __call__(self, pictures: Tensor) -> Tensor:
        window = self._window
        if self._rows is not None:
            if window.stride != (1, 1):
                pictures = pictures[:, :, :: window.stride[0], :: window.stride[1]]
            return self._rows.multiply(pictures.permute(0, 2, 3, 1), 8).permute(0, 3, 1, 2)
        if window.padding_mode != "zeros" or isinstance(window.padding, str):
            return self._convolve(window.pad(pictures), (0, 0), self._bias)
        return self._convolve(pictures, window.padding, self._bias)


def convolve(stages: Sequence[ConvolutionStage], input: Tensor, axes: int) -> Tensor:
    """Apply `stages` to an `input` whose last `axes` are one example. Channels come last."""
    if input.ndim == axes:
        return convolve(stages, input[None], axes)[0]
    if axes == 2:
        return convolve(stages, input[:, :, None], 3)[:, :, 0]
    for stage in stages:
        input = stage(input)
    return input


def is_product_of_rows(operation: Operation) -> bool:
    """Tell whether a convolution runs as a product with the channels at each position."""
    if not isinstance(operation, Convolution) or operation.in_channels < _LEAST_CHANNELS:
        return False
    is_pointwise = math.prod(operation.kernel_size) == operation.groups == 1
    return is_pointwise and (isinstance(operation.padding, str) or not any(operation.padding))


def _in_two_axes(operation: Operation) -> Conv2d:
    if isinstance(operation, Conv2d):
        return operation
    assert isinstance(operation, Conv1d)
    sizes = operation.kernel_size, operation.stride, operation.dilation
    size, stride, dilation = ((1, *each) for each in sizes)
    padding = operation.padding if isinstance(operation.padding, str) else (0, *operation.padding)
    others = operation.padding_mode, operation.groups, operation.shared
    return Conv2d(operation.in_channels, size, stride, padding, dilation, *others)
