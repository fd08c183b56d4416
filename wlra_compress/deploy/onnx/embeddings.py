"""Looks up the rows of a quantized embedding in an ONNX graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np
from torch import Tensor

from wlra_compress.deploy.onnx.graph import INT64, Builder, Value
from wlra_compress.deploy.onnx.weights import OnnxMatrix

_DECODED_UP_TO = 2**21
"""The number of entries, from the commonest rows, that are decoded as the session starts."""


@dataclass(frozen=True)
class EmbeddingLookup:
    bands: list[list[OnnxMatrix]]
    """Each lists its matrix, or its left and its right factor."""
    places: Tensor | None
    """The place of each row among those of all bands."""

    def write(self, op: Builder, indices: Value) -> Value:
        columns = self.bands[0][-1].shape[1]
        ends = list(accumulate(band[0].shape[0] for band in self.bands))
        count = sum(end * columns <= _DECODED_UP_TO for end in ends)
        if self.places is not None:
            indices = op("Gather", stored_places(op, self.places), indices)
        takers = [partial(_rows, op, band) for band in self.bands[count:]]
        if count:
            decoded = op("Concat", *(_rows(op, band) for band in self.bands[:count]), axis=0)
            if not takers:
                return op("Gather", decoded, indices)
            takers.insert(0, partial(op, "Gather", decoded))
        flat, starts = op("Reshape", indices, [-1]), ends[-len(takers) : -1]
        rows = _by_band(op, takers, starts, flat) if starts else takers[0](flat)
        return op("Reshape", rows, op("Concat", op("Shape", indices), [columns], axis=0))


def stored_places(op: Builder, places: Tensor) -> Value:
    narrow = np.uint16 if len(places) <= 2**16 else np.uint32
    return op("Cast", places.numpy().astype(narrow), to=INT64)


def _by_band(
    op: Builder, takers: Sequence[Callable[..., Value]], starts: list[int], at: Value
) -> Value:
    """Give each band only its own places, and put the rows back in order.

    `starts` are those of the bands after the first.
    """
    reached = op("GreaterOrEqual", op("Unsqueeze", at, [1]), starts)
    numbers = op("ReduceSum", op("Cast", reached, to=INT64), [1], keepdims=0)
    inside = op("Sub", at, op("Gather", [0, *starts], numbers))
    rows, order, everywhere = [], [], op("Range", 0, op("Size", at), 1)
    for number, take in enumerate(takers):
        chosen = op("Equal", numbers, number)
        rows.append(take(op("Compress", inside, chosen)))
        order.append(op("Compress", everywhere, chosen))
    sources = op("ScatterElements", everywhere, op("Concat", *order, axis=0), everywhere)
    return op("Gather", op("Concat", *rows, axis=0), sources)


def _rows(op: Builder, band: list[OnnxMatrix], indices: Value = None) -> Value:
    rows = band[0].rows(op, indices)
    for right in band[1:]:
        rows = op("MatMul", rows, right.rows(op))
    return rows
