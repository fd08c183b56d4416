"""Samples of what each layer of a model receives, on which kernels are judged."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.hooks import only_input
from wlra_compress.layers import CompressedLayer

_MOST_ROWS, _LEAST_ROWS, _MOST_NUMBERS = 64, 8, 2**15
_RANDOM_ROWS = 4


class Probes(dict[str, Tensor]):
    """A sample of each quantized layer's input, by the layer's name."""

    most_rows = 1
    """The most rows that a linear layer got in one call."""


@contextmanager
def probing(layers: Mapping[str, CompressedLayer]) -> Iterator[Probes]:
    """Yield probes, which a pass in the block fills in."""
    probes = Probes()

    def note(name: str, layer: Any, args: Any, kwargs: Any) -> None:
        if (inputs := only_input(args, kwargs)).numel():
            probes[name] = _sample(layer, inputs)
            if layer.operation.takes_rows:
                probes.most_rows = max(probes.most_rows, inputs.numel() // inputs.shape[-1])

    with ExitStack() as stack:
        for name, layer in layers.items():
            if layer.bits and layer.operation.has_kernel and not layer.operation.looks_up:
                hook = partial(note, name)
                stack.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
        yield probes


def random_probe(layer: CompressedLayer) -> Tensor:
    """Make up an input. It shows what rounding does in general, and nothing of outliers."""
    operation: Any = layer.operation
    if operation.takes_rows:
        shape = _RANDOM_ROWS, layer.shape[1]
    else:
        reach = (k * d + 1 for k, d in zip(operation.kernel_size, operation.dilation, strict=True))
        shape = 1, operation.in_channels, *reach  # type: ignore[assignment]
    return torch.randn(shape, device="cpu").to(layer.reference)


def _sample(layer: CompressedLayer, inputs: Tensor) -> Tensor:
    if not layer.operation.takes_rows:
        return (inputs[:1] if inputs.ndim > layer.operation.patch_axes else inputs).clone()
    rows = inputs.reshape(-1, inputs.shape[-1])
    # Rounding does most harm to the row with the largest entry.
    largest = rows[rows.abs().amax(1).argmax()][None]
    count = min(_MOST_ROWS, max(_LEAST_ROWS, _MOST_NUMBERS // max(layer.shape)))
    return torch.cat([rows[:: -(-len(rows) // count)], largest])
