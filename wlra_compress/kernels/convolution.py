"""Convolutions on 8-bit inputs and weights, through the oneDNN that comes with torch.

Each picture of a batch has its own step and zero point, taken from its own range. So nothing is
clipped, and no picture affects another. The weights have one scale for each output channel.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import torch
from torch import Tensor

from wlra_compress.kernels import jobs
from wlra_compress.kernels.calls import new_output
from wlra_compress.kernels.library import state, team
from wlra_compress.kernels.sharing import address

_TINY = torch.finfo(torch.float32).tiny
_SLICE = 2**20


class Int8Convolution:
    """A 2-D convolution with the (outputs, channels, height, width) `weight`, which it copies."""

    def __init__(
        self, weight: Tensor, stride: Sequence[int], dilation: Sequence[int], groups: int
    ) -> None:
        codes, self._scale = _quantized_weight(weight.float())
        self._sums = (codes.sum((1, 2, 3)) * self._scale).view(-1, 1, 1)
        self._weight = codes.to(torch.int8).contiguous()
        self._zeros = torch.zeros_like(self._scale, dtype=torch.long)
        self._window = list(stride), [0, 0], list(dilation), groups
        self._strides = math.prod(stride)

    def __call__(self, input: Tensor, padding: Sequence[int], bias: Tensor | None) -> Tensor:
        """Convolve (pictures, channels, height, width), and return float32 with channels last."""
        input = input.float().contiguous(memory_format=torch.channels_last)
        (count, channels, height, width), (above, beside) = input.shape, padding
        shape = count, channels, height + 2 * above, width + 2 * beside
        # oneDNN is much faster with a zero point of 0. So the padding holds each picture's own,
        # and its product with the weights is taken off afterwards.
        codes = torch.empty(
            shape, dtype=torch.uint8, device="cpu", memory_format=torch.channels_last
        )
        steps, offsets = input.new_empty(count, 1, 1, 1), input.new_empty(count, 1, 1, 1)
        arrays = address(input), codes.data_ptr(), steps.data_ptr(), offsets.data_ptr()
        sizes = count, height, width * channels, above, beside * channels, input_levels()
        state.functions["pictures.quantize"](jobs.packed(jobs.Pictures(*arrays, *sizes, *team())))
        shifts = offsets * self._sums
        if bias is not None:
            shifts += bias.view(-1, 1, 1)
        # oneDNN takes new memory for its output, which is cheap only in small amounts.
        together = max(1, _SLICE * self._strides // (height * width * len(self._scale)))
        if count <= together:
            output = self.on_codes(codes)
            return torch.addcmul(shifts, output, steps, out=output)
        for first in range(0, count, together):
            part = slice(first, first + together)
            sums = self.on_codes(codes[part])
            if not first:
                output = new_output(input, count, *sums.shape[2:], sums.shape[1]).permute(
                    0, 3, 1, 2
                )
            torch.addcmul(shifts[part], sums, steps[part], out=output[part])
        return output

    def on_codes(self, codes: Tensor) -> Tensor:
        weight = self._weight
        if not weight.is_mkldnn:
            # The layout suits one picture of the first input's size. Other inputs may pay for a
            # reordering, which a batch hardly notices.
            shape, pack = [1, *codes.shape[1:]], torch.ops.onednn.qconv_prepack
            self._weight = weight = pack(weight, self._scale, 1.0, 0, *self._window, shape)
        operands = codes, 1.0, 0, weight, self._scale, self._zeros, None
        return torch.ops.onednn.qconv_pointwise.default(
            *operands, *self._window, 1.0, 0, torch.float32, "none", [], ""
        )


@cache
def input_levels() -> int:
    """Return the largest input for which oneDNN's sums are exact here, or 0 if it cannot run.

    Without VNNI it adds pairs of products in 16 bits, which inputs of 8 bits can overflow.
    """
    with (
        torch.device("cpu"),
        torch.autocast("cpu", enabled=False),
        suppress(AttributeError, RuntimeError),
    ):
        weight = torch.ones(16, 16, 3, 3)
        for levels in (255, 127):
            codes = torch.full((1, 16, 8, 8), levels, dtype=torch.uint8)
            found = Int8Convolution(weight, (1, 1), (1, 1), 1).on_codes(codes)
            if ((found / (levels * weight[0].numel()) - 1).abs() < 1e-3).all():
                return levels
    return 0


def _quantized_weight(weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return whole numbers that fit int8, and the scale of each output.

    Neighbouring taps see like inputs, so each weight's rounding error is passed on to the next.
    """
    rows = weight.flatten(1)
    scale = (rows.abs().amax(1) / 126).clamp(min=_TINY)
    sums = (rows / scale[:, None]).cumsum(1).round()
    return sums.diff(prepend=sums.new_zeros(len(sums), 1)).view_as(weight), scale


def quantized_operands(input: Tensor, matrix: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Return the values that `Int8Convolution` multiplies, in plain torch on any device.

    The last `axes` of `input` make up one picture.
    """
    picture, x = tuple(range(-axes, 0)), input.float()
    below, above = (side.amax(picture, keepdim=True).clamp(min=0) for side in (-x, x))
    step = ((below + above) / torch.where(below > 0, 254, 255)).clamp(min=_TINY)
    codes, scale = _quantized_weight(matrix.float())
    return ((input / step).round() * step).to(input.dtype), (codes * scale[:, None]).to(
        matrix.dtype
    )
