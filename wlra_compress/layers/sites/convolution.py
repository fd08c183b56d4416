"""Convolutions. Their rows are patches, of in_channels x the kernel's volume.

The matrix of a grouped one is its groups' matrices, one below the other. They share a right factor.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.layers.sites.linear import Operation, filled

PATCH_NUMBERS = 2**25
"""The most that calibration copies out of a batch at once."""
_NEIGHBOURS = 3
"""Along each axis, the positions whose errors are taken to be alike. Fitted on ResNet-18."""
_WINDOW = ("in_channels", "kernel_size", "stride", "padding", "dilation", "padding_mode")


@dataclass(frozen=True)
class Convolution(Operation):
    """The fields are the layer's arguments that say which inputs each output position sees."""

    in_channels: int
    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...] | str
    dilation: tuple[int, ...]
    padding_mode: str
    groups: int = 1
    shared: bool = False
    """Whether every group goes through the whole matrix, as it does through a right factor."""

    layer: ClassVar[Any]
    takes_rows = False

    @classmethod
    def types(cls) -> tuple[type[nn.Module], ...]:
        return (cls.layer,)

    @classmethod
    def of(cls, module: Any) -> Operation:
        return cls(*(getattr(module, name) for name in (*_WINDOW, "groups")))

    def obstacle(self, module: Any) -> str:
        if getattr(type(module), "_conv_forward", None) not in (None, self.layer._conv_forward):
            return "its class has its own convolution"
        depthwise = 1 < self.groups == self.in_channels
        return "a depthwise convolution has no rank to cut" if depthwise else ""

    @property
    def patch_axes(self) -> int:
        return len(self.kernel_size) + 1

    def patches(self, inputs: Tensor) -> Tensor:
        """View the inputs as (..., *positions, channels, *kernel_size)."""
        axes, windows = len(self.kernel_size), self.pad(inputs)
        sizes = zip(self.kernel_size, self.stride, self.dilation, strict=True)
        for size, stride, dilation in sizes:
            windows = windows.unfold(-axes, dilation * (size - 1) + 1, stride)[..., ::dilation]
        return windows.movedim(-2 * axes - 1, -axes - 1)

    def fits(self, inputs: Tensor, columns: int) -> bool:
        axes = self.patch_axes
        return inputs.ndim in (axes, axes + 1) and inputs.shape[-axes] == self.in_channels

    def to_weight(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(len(matrix), -1, *self.kernel_size)

    def weight(self, matrix: Tensor) -> Tensor:
        """Return what torch's convolution takes for `matrix`."""
        return self.to_weight(self._for_all_groups(matrix))

    def input_rows(self, inputs: Tensor) -> Tensor:
        axes = len(self.kernel_size)
        return self.patches(inputs).flatten(-axes - 1).flatten(-axes - 1, -2)

    @property
    def rows_at_once(self) -> int:
        return max(1, PATCH_NUMBERS // (self.in_channels * math.prod(self.kernel_size)))

    def input_chunks(self, inputs: Tensor, places: Tensor | None = None) -> Iterator[Tensor]:
        # With the channels last in memory, a patch is copied in runs and not number by number.
        channels = -self.patch_axes
        inputs = inputs.movedim(channels, -1).contiguous().movedim(-1, channels)
        patches = self.patches(inputs).movedim(channels, -1)
        positions = patches.shape[:channels]
        if places is None and positions.numel() <= self.rows_at_once:
            yield patches.movedim(-1, channels).reshape(positions.numel(), -1)
            return
        places = torch.arange(positions.numel(), device=inputs.device) if places is None else places
        for part in places.split(self.rows_at_once):
            yield patches[torch.unravel_index(part, positions)].movedim(-1, 1).flatten(1)

    def output_rows(self, outputs: Tensor) -> Tensor:
        return outputs.flatten(-len(self.kernel_size)).mT

    def pooled(self, outputs: Tensor) -> Tensor:
        for axis in range(-len(self.kernel_size), 0):
            padded = F.pad(outputs, (0, 0) * (-1 - axis) + (0, -outputs.shape[axis] % _NEIGHBOURS))
            outputs = padded.unflatten(axis, (-1, _NEIGHBOURS)).sum(axis)
        return outputs

    def apply(self, inputs: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
        zeros = self.padding_mode == "zeros"
        padded, padding = (inputs, self.padding) if zeros else (self.pad(inputs), 0)
        convolve, weight = getattr(F, self.kind), self.weight(matrix)
        return convolve(padded, weight, bias, self.stride, padding, self.dilation, self.groups)

    def factored(self, rank: int) -> tuple[Operation, Operation]:
        """The same window into few channels, then a 1 x 1 convolution."""
        first = replace(self, shared=True) if self.groups > 1 else self
        return first, self.pointwise(rank * self.groups, len(self.kernel_size), self.groups)

    @staticmethod
    def pointwise(channels: int, axes: int, groups: int = 1) -> Operation:
        ones, kind = (1,) * axes, (Conv1d, Conv2d, Conv3d)[axes - 1]
        return kind(channels, ones, ones, (0,) * axes, ones, "zeros", groups)

    def torch_layer(self, matrix: Tensor, bias: Tensor | None = None) -> nn.Module:
        matrix = self._for_all_groups(matrix)
        layer = self.layer(out_channels=len(matrix), device="meta", **self._arguments())
        return filled(layer, matrix, bias)

    def attributes(self, outputs: int, inputs: int) -> dict[str, Any]:
        sizes = {"out_channels": self.biases(outputs), "groups": 1} | self._arguments()
        return super().attributes(outputs, inputs) | sizes

    def entry(self) -> dict[str, Any]:
        return {"window": json.loads(json.dumps(self._arguments()))}

    def _arguments(self) -> dict[str, Any]:
        grouping = {"groups": self.groups} if self.groups > 1 else {}
        return {name: getattr(self, name) for name in _WINDOW} | grouping

    def _for_all_groups(self, matrix: Tensor) -> Tensor:
        return matrix.repeat(self.groups, 1) if self.shared else matrix

    def pad(self, inputs: Tensor) -> Tensor:
        edges = []
        for axis in reversed(range(len(self.kernel_size))):
            if isinstance(self.padding, str):
                reach = self.dilation[axis] * (self.kernel_size[axis] - 1)
                total = reach if self.padding == "same" else 0
            else:
                total = 2 * self.padding[axis]
            edges += [total // 2, total - total // 2]
        mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
        return F.pad(inputs, edges, mode)


class Conv1d(Convolution):
    kind, layer = "conv1d", nn.Conv1d


class Conv2d(Convolution):
    kind, layer = "conv2d", nn.Conv2d

    @property
    def taps(self) -> int:
        return self.kernel_size[1] if self.kernel_size[0] > 1 and self.groups == 1 else 1

    def separated(self, rank: int) -> tuple[Operation, Operation]:
        """A k x 1 convolution, then a 1 x k one."""

        def along(axis: int, channels: int) -> Operation:
            def only(sizes: Any, other: int) -> Any:
                pair = (other, sizes[1]) if axis else (sizes[0], other)
                return sizes if isinstance(sizes, str) else pair

            sizes = (self.kernel_size, 1), (self.stride, 1), (self.padding, 0), (self.dilation, 1)
            kernel, stride, padding, dilation = (only(*pair) for pair in sizes)
            return Conv2d(channels, kernel, stride, padding, dilation, self.padding_mode)

        return along(0, self.in_channels), along(1, rank)

    def stretch(self, inputs: Tensor, outputs: Tensor) -> float:
        return inputs.shape[-1] / outputs.shape[-1]


class Conv3d(Convolution):
    kind, layer = "conv3d", nn.Conv3d
