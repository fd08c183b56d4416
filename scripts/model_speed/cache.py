"""The compressed models that are timed. Each is made once, and then loaded from its folder."""

from functools import partial
from pathlib import Path
from typing import Any

import workloads
from torch import nn

import wlra_compress as wlra

SIZES: dict[str, list[dict[str, Any]]] = {
    "distilgpt2": [{"shrink": 8}],
    "smollm2": [{"shrink": 8}],
    "minilm": [{"shrink": 8}],
    "distilbert": [{"keep_flops": 0.2}, {"keep_flops": 0.15}, {"keep_flops": 0.1}],
    "resnet18": [{"keep_flops": 0.5}, {"bits": 4, "distill_epochs": 0}],
}
EXPORTED: dict[str, list[dict[str, Any]]] = {
    "minilm": [{"shrink": 6}],
    "distilgpt2": [
        {"shrink": 8, "distill_epochs": 0, "runtime": "onnxruntime"},
        {"shrink": 8, "distill_epochs": 0},
    ],
}
"""Those that are timed in onnxruntime."""
WORKLOADS: dict[str, Any] = workloads.PRETRAINED | {
    "smollm2": workloads.smollm2,
    "minilm": workloads.minilm,
    "distilbert": partial(workloads.distilbert, least_words=15),
}


class Cache:
    def __init__(self, data_dir: Path, folder: Path) -> None:
        self._data_dir, self.folder = data_dir, folder

    def models(
        self, name: str, sizes: dict[str, list[dict[str, Any]]] = SIZES
    ) -> tuple[workloads.Workload, dict[Path, nn.Module]]:
        """Return the dense model with its data, and the compressed ones by their folders."""
        work = WORKLOADS[name](self._data_dir)
        compressor, models = wlra.Compressor(work.model.eval(), work.unlabelled), {}
        for size in sizes[name]:
            label = ",".join(f"{key}={value}" for key, value in size.items()).replace(" ", "")
            if not (folder := self.folder / name / label).exists():
                result = compressor.compress(**size)
                print(result.report, flush=True)
                wlra.save(result.model, folder)
            models[folder] = wlra.load(folder, workloads.blank(name))
        return work, models
