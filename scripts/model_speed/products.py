"""The section `products`: one layer from 768 to 3072, on random weights."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from result_tables import Table, Tables
from timing import medians
from torch import Tensor, nn

import wlra_compress as wlra
from model_speed.loaded import torch_int8
from wlra_compress.layers import stored_bytes

INPUTS, OUTPUTS = 768, 3072
WIDTHS = (2, 3, 4, 5, 8)
ONE_ROW = "One row: speed over a plain read of the weights"
MANY_ROWS = "Many rows: speed over torch's dynamic int8"


@torch.no_grad()
def one_row(megabytes: int = 256, rounds: int = 15) -> Tables:
    """Run distinct layers in turn, so that they outsize the cache.

    The plain read is the faster of torch's sum and its maximum, over as many bytes in one tensor.
    """
    rows: Table = []
    dense, x = _layer(), torch.randn(1, INPUTS)
    for bits in WIDTHS:
        small = _quantized(dense, bits)
        layers = [copy.deepcopy(small) for _ in range(megabytes * 10**6 // stored_bytes(small))]
        plain = torch.ones(len(layers) * stored_bytes(small) // 4)
        runs: dict[str, Callable[[], object]] = {"sum": plain.sum, "max": plain.amax}
        runs["as loaded"] = partial(_each, [layer[0] for layer in layers], x)
        seconds = medians(runs, rounds)
        read = min(seconds.pop("sum"), seconds.pop("max"))
        row: dict[str, float | str] = {"bits": str(bits), "read GB/s": plain.nbytes / read / 1e9}
        row |= {name: read / taken for name, taken in seconds.items()}
        rows.append(row)
    return {ONE_ROW: rows}


@torch.no_grad()
def many_rows(rounds: int = 15) -> Tables:
    rows: Table = []
    dense = _layer()
    for count in (32, 512):
        x, calls = torch.randn(count, INPUTS), 4096 // count
        for bits in WIDTHS:
            small = _quantized(dense, bits)
            models = {"int8": torch_int8(dense), "float32": dense, "as loaded": small}
            seconds = medians(
                {n: partial(_each, [m] * calls, x) for n, m in models.items()}, rounds
            )
            int8 = seconds.pop("int8")
            rows.append(
                {"rows": str(count), "bits": str(bits)}
                | {name: int8 / taken for name, taken in seconds.items()}
                | {"error": _error(small, wlra.for_inference(small, tolerance=0))}
            )
    return {MANY_ROWS: rows}


def _layer() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(INPUTS, OUTPUTS))


def _quantized(dense: nn.Module, bits: int) -> nn.Sequential:
    options: dict[str, Any] = {
        "method": "svd",
        "targets": "*",
        "distill_epochs": 0,
        "held_out": False,
    }
    return wlra.compress(dense, torch.randn(64, INPUTS), bits=bits, **options).model.eval()  # type: ignore[return-value]


def _each(layers: Sequence[nn.Module], x: Tensor) -> None:
    for layer in layers:
        layer(x)


def _error(model: nn.Module, source: nn.Module) -> float:
    x = torch.randn(64, INPUTS)
    return float((model(x) - source(x)).norm() / source(x).norm())
