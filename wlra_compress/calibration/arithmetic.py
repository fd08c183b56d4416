"""Counts a model's multiply-adds on the calibration inputs."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.hooks import hooked
from wlra_compress.calibration.passes import Calibration
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.modes import calibration_mode
from wlra_compress.calibration.running.trees import tensors_in
from wlra_compress.calibration.trace import Trace

_Counts = dict[str, float]


def count_arithmetic(calibration: Calibration) -> Trace:
    """Return the trace with its counts as means over all examples, and not the first batch's.

    Batches of one shape are counted once, unless the model routes rows by their values.
    """
    calibration.keep()
    totals: _Counts = defaultdict(float)
    known: dict[object, _Counts] = {}
    batches = calibration.tracked("Counting")
    with calibration_mode(calibration.model), torch.no_grad():
        for batch in batches:
            shapes = tuple(tensor.shape for tensor in tensors_in((batch.args, batch.kwargs)))
            counts = known.get(shapes) or _count(calibration, batch)
            rows = (count for key, count in counts.items() if key.startswith("rows "))
            if shapes and not any(count % batch.size for count in rows):
                known[shapes] = counts
            for key, count in counts.items():
                totals[key] += count
    shares = calibration.comm.gather(totals)

    def mean(key: str) -> float:
        examples = sum(share.get("examples", 0) for share in shares)
        return sum(share.get(key, 0) for share in shares) / examples

    positions = {name: mean(f"rows {name}") for name in calibration.layers}
    stretch = {name: mean(f"stretched {name}") / rows for name, rows in positions.items() if rows}
    layers = calibration.layers.items()
    in_layers = sum(positions[n] * layer.multiply_adds(stretch.get(n, 1)) for n, layer in layers)
    other = max(0, round(mean("multiply-adds") - in_layers))
    return replace(
        calibration.trace, positions=positions, stretch=stretch, other_multiply_adds=other
    )


def _count(calibration: Calibration, batch: Batch) -> _Counts:
    from torch.utils.flop_counter import FlopCounterMode

    counts: _Counts = defaultdict(float, examples=batch.size)

    def watch(name: str, inputs: Tensor, output: Tensor) -> Tensor:
        layer = calibration.layers[name]
        if isinstance(inputs, Tensor) and isinstance(output, Tensor):
            rows = layer.operation.count_rows(inputs, output, layer.shape)
            counts[f"rows {name}"] += rows
            counts[f"stretched {name}"] += rows * layer.operation.stretch(inputs, output)
        return output

    # torch's own table has no entries for these CPU kernels.
    formulas = {
        torch.ops.aten._scaled_dot_product_flash_attention_for_cpu: _attention,
        torch.ops.aten.mkldnn_rnn_layer: _recurrence,
    }
    counter = FlopCounterMode(display=False, custom_mapping=formulas)
    with hooked(calibration.layers, watch), counter:
        batch.run_on_copy(calibration.model)
    return counts | {"multiply-adds": counter.get_total_flops() / 2}


def _attention(query: torch.Size, key: torch.Size, value: torch.Size, *_: Any, **__: Any) -> int:
    return 2 * math.prod(query[:-1]) * key[-2] * (query[-1] + value[-1])


def _recurrence(
    inputs: torch.Size, first: torch.Size, second: torch.Size, *_: Any, **__: Any
) -> int:
    return 2 * math.prod(inputs[:-1]) * (math.prod(first) + math.prod(second))
