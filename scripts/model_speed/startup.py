"""The section `startup`: the time and memory from a folder to tokens, each in a fresh process."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import torch
from result_tables import Table, Tables
from timing import peak_bytes, resident_bytes

import wlra_compress as wlra
from model_speed.cache import Cache
from model_speed.generation import GREEDY, LANGUAGE_MODELS, PROMPT_TOKENS


def startup(cache: Cache) -> Tables:
    rows: Table = []
    for name in LANGUAGE_MODELS:
        (folder,) = cache.models(name)[1]
        paths = {"PYTHONPATH": str(Path(__file__).parents[1])}
        command = [sys.executable, "-m", __name__, str(folder)]
        run = subprocess.run(command, env=os.environ | paths, stdout=subprocess.PIPE, check=True)
        rows.append({"model": name} | json.loads(run.stdout.splitlines()[-1]))
    return {"load, for_inference and generate; memory is over the file's size": rows}


def _measure(folder: Path) -> dict[str, float]:
    """Imports come first and are timed apart, since the dense model needs most of them too."""
    start = time.perf_counter()
    import transformers

    manifest = json.loads((folder / "manifest.json").read_text())
    getattr(transformers, manifest["architecture"]["description"]["class"])
    load, for_inference = wlra.load, wlra.for_inference
    imported, before = time.perf_counter(), resident_bytes()
    small = load(folder)
    loaded, loading_peak = time.perf_counter(), peak_bytes()
    fast: Any = for_inference(small)
    ready = time.perf_counter()
    fast.generate(torch.arange(PROMPT_TOKENS)[None], **GREEDY)
    after, size = resident_bytes(), (folder / "model.safetensors").stat().st_size
    return {
        "file MB": size / 1e6,
        "s to import": imported - start,
        "s to load": loaded - imported,
        "s to ready": ready - imported,
        "peak of load": (loading_peak - before["VmRSS"]) / size,
        "peak": (peak_bytes() - before["VmRSS"]) / size,
        "held": (after["VmRSS"] - before["VmRSS"]) / size,
        "held, without code": (after["RssAnon"] - before["RssAnon"]) / size,
    }


if __name__ == "__main__":
    print(json.dumps(_measure(Path(sys.argv[1]))))
