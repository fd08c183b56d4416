"""Looks up the rows of a quantized embedding in an ONNX graph."""

from functools import partial
from itertools import accumulate

import numpy as np
from torch import Tensor

from wlra_compress.deploy.onnx.graph import INT64, Builder, Value, Writer
from wlra_compress.deploy.onnx.weights import OnnxMatrix
from wlra_compress.quantization.packing import unpack_places

_DECODED_UP_TO = 2**21
"""The number of entries, from the commonest rows, that are decoded as the file loads."""


def look_up(
    bands: list[list[OnnxMatrix]], places: Tensor | None, op: Builder, indices: Value
) -> Value:
    """Each band lists its matrix, or its two factors. `places` orders the rows of all bands."""
    columns = bands[0][-1].shape[1]
    ends = list(accumulate(band[0].shape[0] for band in bands))
    count = sum(end * columns <= _DECODED_UP_TO for end in ends)
    if places is not None:
        indices = op("Gather", _stored(op, places), indices)
    takers: list[Writer] = [partial(_rows, band) for band in bands[count:]]
    if count:
        decoded = op("Concat", *(_rows(band, op) for band in bands[:count]), axis=0)
        if not takers:
            return op("Gather", decoded, indices)
        takers.insert(0, lambda op, at: op("Gather", decoded, at))
    flat, starts = op("Reshape", indices, [-1]), ends[-len(takers) : -1]
    rows = _by_band(op, takers, starts, flat) if starts else takers[0](op, flat)
    return op("Reshape", rows, op("Concat", op("Shape", indices), [columns], axis=0))


def reorder(places: Tensor, op: Builder, x: Value) -> Value:
    """Put the outputs of an output layer's bands in the order of the vocabulary."""
    # Gather would copy the entries one call at a time.
    return op("GatherElements", x, op("Expand", _stored(op, places), op("Shape", x)), axis=-1)


def _stored(op: Builder, places: Tensor) -> Value:
    narrow = np.uint16 if len(places) <= 2**16 else np.uint32
    return op("Cast", unpack_places(places).numpy().astype(narrow), to=INT64)


def _by_band(op: Builder, takers: list[Writer], starts: list[int], at: Value) -> Value:
    """Give each band only its own places, and put the rows back in order.

    `starts` are those of the bands after the first.
    """
    reached = op("GreaterOrEqual", op("Unsqueeze", at, [1]), starts)
    numbers = op("ReduceSum", op("Cast", reached, to=INT64), [1], keepdims=0)
    inside = op("Sub", at, op("Gather", [0, *starts], numbers))
    rows, order, everywhere = [], [], op("Range", 0, op("Size", at), 1)
    for number, take in enumerate(takers):
        chosen = op("Equal", numbers, number)
        rows.append(take(op, op("Compress", inside, chosen)))
        order.append(op("Compress", everywhere, chosen))
    sources = op("ScatterElements", everywhere, op("Concat", *order, axis=0), everywhere)
    return op("Gather", op("Concat", *rows, axis=0), sources)


def _rows(band: list[OnnxMatrix], op: Builder, indices: Value | None = None) -> Value:
    rows = band[0].rows(op, indices)
    for right in band[1:]:
        rows = op("MatMul", rows, right.rows(op))
    return rows
