"""Counts a model's multiply-adds on the calibration inputs."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.hooks import hooked
from wlra_compress.calibration.passes import Calibration
from wlra_compress.calibration.trace import Trace
from wlra_compress.progress import length_of, track
from wlra_compress.running.batches import Batch
from wlra_compress.running.modes import calibration_mode
from wlra_compress.running.trees import tensors_in

_Counts = dict[str, float]


def count_arithmetic(calibration: Calibration) -> Trace:
    """Return the trace with its counts as means over all examples, and not the first batch's.

    Batches of one shape are counted once, unless the model routes rows by their values.
    """
    calibration.keep()
    totals: _Counts = defaultdict(float)
    known: dict[object, _Counts] = {}
    batches = track(
        calibration, "Counting", calibration.run.progress, length_of(calibration.batches)
    )
    with calibration_mode(calibration.model), torch.no_grad():
        for batch in batches:
            shapes = tuple(tensor.shape for tensor in tensors_in((batch.args, batch.kwargs)))
            counts = known.get(shapes) or _count(calibration, batch)
            if shapes and not any(
                counts[key] % batch.size for key in counts if key.startswith("rows ")
            ):
                known[shapes] = counts
            for key, count in counts.items():
                totals[key] += count
    shares = calibration.comm.gather(totals)

    def mean(key: str) -> float:
        return sum(share.get(key, 0) for share in shares) / sum(
            s.get("examples", 0) for s in shares
        )

    positions = {name: mean(f"rows {name}") for name in calibration.layers}
    stretch = {name: mean(f"stretched {name}") / rows for name, rows in positions.items() if rows}
    own = sum(
        rows * calibration.layers[n].multiply_adds(stretch.get(n, 1))
        for n, rows in positions.items()
    )
    other = max(0, round(mean("multiply-adds") - own))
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
    with (
        hooked(calibration.layers, watch),
        FlopCounterMode(display=False, custom_mapping=formulas) as counter,
    ):
        batch.map(torch.clone).run(calibration.model)
    return counts | {"multiply-adds": counter.get_total_flops() / 2}


def _attention(query: torch.Size, key: torch.Size, value: torch.Size, *_: Any, **__: Any) -> int:
    return 2 * math.prod(query[:-1]) * key[-2] * (query[-1] + value[-1])


def _recurrence(
    inputs: torch.Size, first: torch.Size, second: torch.Size, *_: Any, **__: Any
) -> int:
    return 2 * math.prod(inputs[:-1]) * (math.prod(first) + math.prod(second))
