"""The section `sooner`: one call of `compress` under a byte budget, beside another checkout's."""

import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import workloads
from timing import peak_bytes

import wlra_compress as wlra
from model_speed.processes import CHECKOUT, in_process, respond

if TYPE_CHECKING:
    # That module needs more of the package than another checkout may have.
    from result_tables import Row, Table, Tables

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


def _measure(name: str, data_dir: str) -> "Row":
    work = workloads.PRETRAINED[name](Path(data_dir))
    start = time.perf_counter()
    result = wlra.compress(work.model, work.unlabelled, shrink=SHRINK[name], progress=False)
    cost = {"seconds": time.perf_counter() - start, "peak GB": peak_bytes() / 1e9}
    print(result.report, file=sys.stderr)
    splits = {"quality": work.test, "held out": work.held_out}
    return cost | {key: work.quality(result.model, batches) for key, batches in splits.items()}


if __name__ == "__main__":
    respond(_measure)
