"""Joins small batches of plain rows, since for a small model each pass is mostly overhead."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.trace import Trace
from wlra_compress.layers import Site

_ACTIVATIONS = 2**20


def mergeable_rows(trace: Trace, layers: Mapping[str, Site]) -> int:
    """Return how many examples one pass may take, or 0 unless the trace showed them independent."""
    layers = {name: layer for name, layer in layers.items() if not layer.operation.looks_up}
    plain = (trace.positions.get(n) == 1 and trace.layouts.get(n) == "first" for n in layers)
    if not (layers and trace.size > 1 and all(plain)):
        return 0
    return _ACTIVATIONS // sum(sum(layer.shape) for layer in layers.values())


def merged(batches: Iterable[Batch], rows: int) -> Iterator[tuple[Batch, int]]:
    """Yield batches of up to `rows` examples, each with the number of batches that it holds.

    A batch is valid until the next is asked for. Any that is not plain rows is passed on as it is.
    """
    store: list[Tensor] = []
    first, filled, count = None, 0, 0

    def joined(like: Batch) -> tuple[Batch, int]:
        return replace(like, args=(store[0][:filled],), target=store[1][:filled]), count

    for batch in batches:
        parts = [*batch.args, batch.target] if _is_rows(batch) and 2 * batch.size <= rows else []
        fits = bool(parts) and _forms(parts) == _forms(store)
        if first is not None and not (fits and filled + batch.size <= rows):
            yield joined(first)
            first, filled, count = None, 0, 0
        if not parts:
            yield batch, 1
            continue
        if not fits:
            store = [part.new_empty(rows, *part.shape[1:]) for part in parts]
        # Copied at once, because a loader may use its buffers again.
        for buffer, part in zip(store, parts, strict=True):
            buffer[filled : filled + batch.size] = part
        first, filled, count = first or batch, filled + batch.size, count + 1
    if first is not None:
        yield joined(first)


def _is_rows(batch: Batch) -> bool:
    if batch.forward or batch.kwargs or batch.dim or [*map(id, batch.args)] != [id(batch.inputs)]:
        return False
    return isinstance(batch.target, Tensor) and batch.target.shape[:1] == (batch.size,)


def _forms(parts: list[Tensor]) -> list[tuple[torch.Size, torch.dtype]]:
    return [(part.shape[1:], part.dtype) for part in parts]
