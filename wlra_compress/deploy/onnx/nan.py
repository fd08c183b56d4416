"""Makes an ONNX file give NaN for an example whose inputs hold NaN or infinity.

onnxruntime's 8-bit products, its max pooling and its other maxima turn NaN into ordinary numbers.
So the graph adds x - x, summed over each example, to the outputs that a NaN reaches in torch.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.errors import Error


class Route(NamedTuple):
    """A NaN in an example of one input reaches that example of one output."""

    input: int
    output: int
    axes: tuple[int, int] | None
    """The axis of the examples in each, or None if all examples share the input."""

    def mark(self, inputs: Sequence[Tensor]) -> Tensor:
        """Return 0 for each example that is finite, and NaN for the others."""
        zeros = inputs[self.input] - inputs[self.input]
        if self.axes is None:
            return zeros.sum()
        others = [axis for axis in range(zeros.ndim) if axis != self.axes[0]]
        return zeros.sum(others) if others else zeros

    def marked(self, output: Tensor, mark: Tensor) -> Tensor:
        later_axes = 0 if self.axes is None else output.ndim - 1 - self.axes[1]
        return output + mark[(..., *[None] * later_axes)].to(output.dtype)


class NanRoutes(NamedTuple):
    routes: list[Route]
    complete: bool
    """False if a NaN also goes where no route does, as from a graph's node to its neighbours."""


def find_routes(
    inputs: Mapping[str, Tensor], run: Callable[[dict[str, Tensor]], Mapping[str, Tensor]], dim: int
) -> NanRoutes:
    """Put NaN into the first example of each input in turn, and see where `run` gives NaN.

    Masks are left out, and so are inputs that already hold NaN or infinity: those have a meaning.
    """
    routes, complete = list[Route](), True
    for index, (name, tensor) in enumerate(inputs.items()):
        if "mask" in name or not (tensor.is_floating_point() and tensor.isfinite().all()):
            continue
        axis, spoiled = dim if dim < tensor.ndim else 0, tensor.clone()
        torch.atleast_1d(spoiled).movedim(axis, 0)[:1] = torch.nan
        with suppress(Error):
            for place, output in enumerate(run({**inputs, name: spoiled}).values()):
                hit = output.isnan()
                if (
                    tensor.ndim
                    and (found := _axis_of_examples(hit, tensor.shape[axis])) is not None
                ):
                    routes.append(Route(index, place, (axis, found)))
                elif hit.any() and hit.all():
                    routes.append(Route(index, place, None))
                elif hit.any():
                    complete = False
    return NanRoutes(routes, complete)


def _axis_of_examples(hit: Tensor, examples: int) -> int | None:
    """Find an axis of so many `examples` along which only the first is `hit`."""
    for axis, size in enumerate(hit.shape):
        if size == examples and hit.any() and not hit.movedim(axis, 0)[1:].any():
            return axis
    return None
