"""The sections `embeddings`, `sentences` and `images`: one example at a time, and a batch."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from result_tables import Tables
from timing import medians, repeated
from torch import nn
from workloads import Workload

import wlra_compress as wlra
from model_speed.cache import Cache, example


def inputs(name: str, work: Workload) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keyword arguments of a call with one example, and of one with a batch."""
    batch = work.test[len(work.test) // 2]
    if name == "resnet18":
        pictures = batch[0].contiguous(memory_format=torch.channels_last)
        return {"x": pictures[:1]}, {"x": pictures[:16]}
    many = {key: batch[key][:32] for key in ("input_ids", "attention_mask")}
    query = slice(16 if name == "minilm" else None)
    return {key: tensor[:1, query] for key, tensor in many.items()}, many


@torch.no_grad()
def compare(name: str, cache: Cache) -> Tables:
    work, small = cache.open(name)
    models = {"dense": work.model.eval()}
    if name == "resnet18":
        models["dense"] = copy.deepcopy(work.model).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    else:
        models["torch's dynamic int8"] = torch_int8(work.model)
    models |= {
        "as loaded": small,
        "`for_inference`": wlra.for_inference(small, example(name, work)),
    }
    rows: dict[str, dict[str, Any]] = {
        way: {"model": name, "run as": way, "quality": work.quality(model, work.test)}
        for way, model in models.items()
    }
    for what, given, calls in zip(("one", "batch"), inputs(name, work), (10, 1), strict=True):
        runs: dict[str, Callable[[], object]] = {
            way: repeated(partial(model, **given), calls) for way, model in models.items()
        }
        seconds = medians(runs, rounds=11)
        for way, taken in seconds.items():
            rows[way] |= {f"{what}, ms": 1e3 * taken / calls, what: seconds["dense"] / taken}
    return {"encoders": [*rows.values()]}


def torch_int8(model: nn.Module) -> nn.Module:
    with warnings.catch_warnings(action="ignore"):
        return torch.ao.quantization.quantize_dynamic(model, {nn.Linear})  # type: ignore[no-untyped-call]
