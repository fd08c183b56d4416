"""The sections `sooner` and `scale`: one call of `compress`, each in a fresh process."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import torch
import workloads
from result_tables import Table, Tables
from timing import peak_bytes

import wlra_compress as wlra

KEEP = {"distilgpt2": 0.5, "distilbert": 0.1, "resnet18": 0.5}
LLAMAS = {"llama-0.3b": (1024, 2816, 22), "llama-1.1b": (2048, 5632, 22)}
"""The width, the MLP's width and the blocks of random models."""
SCALE = ("smollm2", *LLAMAS)
_SCRIPTS = Path(__file__).parents[1]


def sooner(data_dir: Path, names: Sequence[str], baseline: Path | None) -> Tables:
    rows: Table = []
    for name in names:
        runs = [_in_process(data_dir, name, each) for each in (baseline, _SCRIPTS.parent) if each]
        rows += [run | {"speed": float(runs[0]["seconds"]) / float(run["seconds"])} for run in runs]
    return {"compress with keep=": rows}


def scale(data_dir: Path, names: Sequence[str]) -> Tables:
    return {"compress with keep=0.5": [_in_process(data_dir, n, _SCRIPTS.parent) for n in names]}


def _in_process(data_dir: Path, name: str, checkout: Path) -> dict[str, float | str]:
    command = [sys.executable, "-P", "-m", __name__, name, str(data_dir)]
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (checkout.absolute(), _SCRIPTS)))}
    run = subprocess.run(command, env=os.environ | paths, stdout=subprocess.PIPE, check=True)
    return {"model": name, "checkout": checkout.name} | json.loads(run.stdout.splitlines()[-1])


def _random_llama(width: int, inner: int, blocks: int) -> workloads.Workload:
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    sizes = {"hidden_size": width, "intermediate_size": inner, "num_hidden_layers": blocks}
    config = LlamaConfig(num_attention_heads=width // 64, num_key_value_heads=4, **sizes)
    batches = [{"input_ids": ids} for ids in torch.randint(config.vocab_size, (4, 2, 256))]
    return workloads.Workload(LlamaForCausalLM(config), [], batches, [], [], "perplexity")


def _measure(name: str, data_dir: Path) -> dict[str, float | str]:
    if name in LLAMAS:
        work = _random_llama(*LLAMAS[name])
    else:
        work = (workloads.PRETRAINED | {"smollm2": workloads.smollm2})[name](data_dir)
    start = time.perf_counter()
    result = wlra.compress(
        work.model, work.unlabelled, keep=KEEP.get(name, 0.5), targets=work.targets
    )
    cost = {"seconds": time.perf_counter() - start, "peak GB": peak_bytes() / 1e9}
    models = {"quality": result.model} | ({} if name in KEEP else {"dense quality": work.model})
    scores = {
        key: getattr(wlra.evaluate(model, work.test), work.metric) if work.test else ""
        for key, model in models.items()
    }
    sizes = {
        "M weights": result.report.parameters_before / 1e6,
        "smaller": result.report.compression,
    }
    return sizes | cost | scores


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], Path(sys.argv[2]))))
