"""Samples of what each layer of a model receives, on which kernels are judged."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor

from wlra_compress.calibration.hooks import watching_inputs
from wlra_compress.layers import CompressedLayer

_MOST_ROWS, _LEAST_ROWS, _MOST_NUMBERS = 64, 8, 2**15


class Probes(dict[str, Tensor]):
    """A sample of each quantized layer's input, by the layer's name."""

    most_rows = 1
    """The most rows that a linear layer got in one call."""


@contextmanager
def probing(layers: Mapping[str, CompressedLayer]) -> Iterator[Probes]:
    """Yield probes, which a pass in the block fills in."""
    probes, names = Probes(), {layer: name for name, layer in layers.items() if layer.bits}

    def note(layer: CompressedLayer, inputs: Tensor) -> None:
        if layer.operation.has_kernel and not layer.operation.looks_up and inputs.numel():
            probes[names[layer]] = _sample(layer, inputs)
            if layer.operation.takes_rows:
                probes.most_rows = max(probes.most_rows, inputs.numel() // inputs.shape[-1])

    with watching_inputs(names, note):
        yield probes


def _sample(layer: CompressedLayer, inputs: Tensor) -> Tensor:
    if not layer.operation.takes_rows:
        return (inputs[:1] if inputs.ndim > layer.operation.patch_axes else inputs).clone()
    rows = inputs.reshape(-1, inputs.shape[-1])
    # Quantization does most harm to the row with the largest entry.
    largest = rows[rows.abs().amax(1).argmax()][None]
    count = min(_MOST_ROWS, max(_LEAST_ROWS, _MOST_NUMBERS // max(layer.shape)))
    return torch.cat([rows[:: -(-len(rows) // count)], largest])
