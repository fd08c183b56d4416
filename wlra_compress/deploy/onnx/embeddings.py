"""Looks up the rows of a quantized embedding in an ONNX graph."""

from itertools import accumulate

import numpy as np
from torch import Tensor

from wlra_compress.deploy.onnx.graph import INT64, Builder, Value
from wlra_compress.deploy.onnx.weights import OnnxMatrix
from wlra_compress.quantization.packing import unpack_places

_DECODED_UP_TO = 2**24
"""The number of entries, from the commonest rows, that are decoded as the file loads."""


def look_up(
    bands: list[list[OnnxMatrix]], places: Tensor | None, op: Builder, indices: Value
) -> Value:
    """Each band lists its matrix, or its two factors. `places` orders the rows of all bands."""
    columns = bands[0][-1].shape[1]
    ends = list(accumulate(band[0].shape[0] for band in bands))
    count = sum(end * columns <= _DECODED_UP_TO for end in ends)
    # This also refuses an index that is out of range.
    order = op("Range", 0, ends[-1], 1) if places is None else _stored(op, places)
    at = op("Gather", order, indices)
    if count:
        decoded = op("Concat", *(_rows(band, op) for band in bands[:count]), axis=0)
        if count == len(bands):
            return op("Gather", decoded, at)
    at = op("Reshape", at, [-1])
    found = op("Gather", decoded, op("Min", at, ends[count - 1] - 1)) if count else None
    # Every band looks up every index, and the last band that the index reaches is kept.
    for band, start, end in [*zip(bands, [0, *ends], ends, strict=False)][count:]:
        rows = _rows(band, op, op("Sub", op("Clip", at, start, end - 1), start))
        reached = op("Unsqueeze", op("GreaterOrEqual", at, start), [1])
        found = rows if found is None else op("Where", reached, rows, found)
    return op("Reshape", found, op("Concat", op("Shape", indices), [columns], axis=0))


def reorder(places: Tensor, op: Builder, x: Value) -> Value:
    """Put the outputs of an output layer's bands in the order of the vocabulary."""
    # Gather would copy the entries one call at a time.
    return op("GatherElements", x, op("Expand", _stored(op, places), op("Shape", x)), axis=-1)


def _stored(op: Builder, places: Tensor) -> Value:
    narrow = np.uint16 if len(places) <= 2**16 else np.uint32
    return op("Cast", unpack_places(places).numpy().astype(narrow), to=INT64)


def _rows(band: list[OnnxMatrix], op: Builder, indices: Value | None = None) -> Value:
    rows = band[0].rows(op, indices)
    for right in band[1:]:
        rows = op("MatMul", rows, right.rows(op))
    return rows
