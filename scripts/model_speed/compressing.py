"""The section `sooner`: one call of `compress` under a byte budget, beside another checkout's."""

import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
import workloads
from timing import peak_bytes
from torch import nn

import wlra_compress as wlra
from model_speed.processes import CHECKOUT, Row, in_process, respond

if TYPE_CHECKING:
    # That module needs more of the package than another checkout may have.
    from result_tables import Table, Tables

SHRINK = {"minilm": 10, "distilgpt2": 16, "resnet18": 12, "distilbert": 32}


def sooner(data_dir: Path, cache: Path, names: Sequence[str], baseline: Path | None) -> "Tables":
    rows: Table = []
    for name in names:
        runs = [
            {"model": name, "checkout": each.name}
            | in_process(__name__, [name, data_dir], cache / f"sooner-{name}-{each.name}", each)
            for each in (baseline, CHECKOUT)
            if each
        ]
        rows += [run | {"speed": float(runs[0]["seconds"]) / float(run["seconds"])} for run in runs]
    return {"compress with shrink=": rows}


@torch.no_grad()
def quality(work: workloads.Workload, model: nn.Module, batches: list[Any]) -> float:
    """Return the workload's metric. "cosine" compares embeddings with the dense model's."""
    if work.metric != "cosine":
        return getattr(wlra.evaluate(model, batches, progress=False), work.metric)
    found, expected = (
        torch.cat([each(**batch).last_hidden_state.mean(1) for batch in batches])
        for each in (model, work.model)
    )
    return float(F.cosine_similarity(found, expected).mean())


def _measure(name: str, data_dir: str) -> Row:
    work = (workloads.PRETRAINED | {"minilm": workloads.minilm})[name](Path(data_dir))
    start = time.perf_counter()
    result = wlra.compress(work.model, work.unlabelled, shrink=SHRINK[name], progress=False)
    cost: Row = {"seconds": time.perf_counter() - start, "peak GB": peak_bytes() / 1e9}
    print(result.report, file=sys.stderr)
    splits = {"quality": work.test, "held out": work.held_out}
    return cost | {key: quality(work, result.model, batches) for key, batches in splits.items()}


if __name__ == "__main__":
    respond(_measure)
