"""Convolutions. Their rows are patches, of in_channels x the kernel's volume."""

import json
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.layers.sites.linear import Operation, filled


@dataclass(frozen=True)
class Convolution(Operation):
    """The fields are the layer's arguments that say which inputs each output position sees."""

    in_channels: int
    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...] | str
    dilation: tuple[int, ...]
    padding_mode: str

    layer: ClassVar[Any]
    takes_rows = False

    @classmethod
    def types(cls) -> tuple[type[nn.Module], ...]:
        return (cls.layer,)

    @classmethod
    def find(cls, module: Any) -> dict[str, Operation]:
        return {"weight": cls(*(getattr(module, field.name) for field in fields(cls)))}

    def obstacle(self, module: Any) -> str:
        if getattr(type(module), "_conv_forward", None) not in (None, self.layer._conv_forward):
            return "its class has its own convolution"
        return "a grouped convolution is not one matrix" if module.groups > 1 else ""

    def to_weight(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(len(matrix), -1, *self.kernel_size)

    def input_rows(self, inputs: Tensor) -> Tensor:
        axes = len(self.kernel_size)
        return self._patches(inputs).flatten(-axes - 1).flatten(-axes - 1, -2)

    def some_inputs(self, inputs: Tensor, places: Tensor | None = None) -> Tensor:
        if places is None:
            return super().some_inputs(inputs)
        # Only the patches that are asked for are copied.
        patches = self._patches(inputs)
        return patches[
            torch.unravel_index(places, patches.shape[: -len(self.kernel_size) - 1])
        ].flatten(1)

    def output_rows(self, outputs: Tensor) -> Tensor:
        return outputs.flatten(-len(self.kernel_size)).mT

    def apply(self, inputs: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
        padded, padding = (
            (inputs, self.padding) if self.padding_mode == "zeros" else (self._pad(inputs), 0)
        )
        convolve = getattr(F, self.kind)
        return convolve(padded, self.to_weight(matrix), bias, self.stride, padding, self.dilation)

    def mix(self, outputs: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
        kernel = matrix.reshape(*matrix.shape, *[1] * len(self.kernel_size))
        return getattr(F, self.kind)(outputs, kernel, bias)

    def mixer(self, rank: int) -> Operation:
        ones = (1,) * len(self.kernel_size)
        return type(self)(rank, ones, ones, (0,) * len(ones), ones, "zeros")

    def stock(self, matrix: Tensor, bias: Tensor | None = None, mix: bool = False) -> nn.Module:
        window = {"in_channels": matrix.shape[1], "kernel_size": 1} if mix else vars(self)
        return filled(self.layer(out_channels=len(matrix), device="meta", **window), matrix, bias)

    def attributes(self, outputs: int, inputs: int) -> dict[str, Any]:
        own = vars(self) | {"out_channels": outputs, "groups": 1}
        return super().attributes(outputs, inputs) | own

    def entry(self) -> dict[str, Any]:
        return {"window": json.loads(json.dumps(vars(self)))}

    def _patches(self, inputs: Tensor) -> Tensor:
        """View the inputs as (..., *positions, channels, *kernel_size)."""
        axes, windows = len(self.kernel_size), self._pad(inputs)
        for size, stride, dilation in zip(
            self.kernel_size, self.stride, self.dilation, strict=True
        ):
            windows = windows.unfold(-axes, dilation * (size - 1) + 1, stride)[..., ::dilation]
        return windows.movedim(-2 * axes - 1, -axes - 1)

    def _pad(self, inputs: Tensor) -> Tensor:
        edges = []
        for axis in reversed(range(len(self.kernel_size))):
            if isinstance(self.padding, str):
                reach = self.dilation[axis] * (self.kernel_size[axis] - 1)
                total = reach if self.padding == "same" else 0
            else:
                total = 2 * self.padding[axis]
            edges += [total // 2, total - total // 2]
        return F.pad(
            inputs, edges, "constant" if self.padding_mode == "zeros" else self.padding_mode
        )


class Conv1d(Convolution):
    kind, layer = "conv1d", nn.Conv1d


class Conv2d(Convolution):
    kind, layer = "conv2d", nn.Conv2d

    @property
    def taps(self) -> int:
        return self.kernel_size[1] if self.kernel_size[0] > 1 else 1

    def separated(self, rank: int) -> tuple[Operation, Operation]:
        """A k x 1 convolution, then a 1 x k one."""

        def along(axis: int, channels: int) -> Operation:
            def only(sizes: Any, other: int) -> Any:
                return (
                    sizes if isinstance(sizes, str) else (other, sizes[axis])[:: 1 if axis else -1]
                )

            sizes = zip(
                (self.kernel_size, self.stride, self.padding, self.dilation),
                (1, 1, 0, 1),
                strict=True,
            )
            kernel, stride, padding, dilation = (only(*pair) for pair in sizes)
            return Conv2d(channels, kernel, stride, padding, dilation, self.padding_mode)

        return along(0, self.in_channels), along(1, rank)

    def stretch(self, inputs: Tensor, outputs: Tensor) -> float:
        return inputs.shape[-1] / outputs.shape[-1]


class Conv3d(Convolution):
    kind, layer = "conv3d", nn.Conv3d
