"""The geometry of a convolution, which turns it into a product with patches."""

from dataclasses import dataclass, fields

import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(frozen=True)
class Window:
    """The arguments of `nn.Conv2d` that say which inputs each output position sees."""

    in_channels: int
    kernel_size: tuple[int, int]
    stride: tuple[int, int]
    padding: tuple[int, int] | str
    dilation: tuple[int, int]
    padding_mode: str

    @classmethod
    def of(cls, convolution: nn.Module) -> "Window":
        return cls(*(getattr(convolution, field.name) for field in fields(cls)))

    def convolve(self, images: Tensor, matrix: Tensor) -> Tensor:
        """Multiply every patch by `matrix`, which is (outputs, in_channels * kernel area)."""
        kernel = matrix.reshape(-1, self.in_channels, *self.kernel_size)
        if self.padding_mode == "zeros":
            return F.conv2d(images, kernel, None, self.stride, self.padding, self.dilation)
        return F.conv2d(self._pad(images), kernel, None, self.stride, 0, self.dilation)

    def patches(self, images: Tensor) -> Tensor:
        """Cut images into (examples, positions, in_channels * kernel area)."""
        return F.unfold(self._pad(images), self.kernel_size, self.dilation, 0, self.stride).mT

    def _pad(self, images: Tensor) -> Tensor:
        edges = []
        for axis in (1, 0):
            if isinstance(self.padding, str):
                reach = self.dilation[axis] * (self.kernel_size[axis] - 1)
                total = reach if self.padding == "same" else 0
            else:
                total = 2 * self.padding[axis]
            edges += [total // 2, total - total // 2]
        mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
        return F.pad(images, edges, mode)
