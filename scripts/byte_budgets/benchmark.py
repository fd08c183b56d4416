"""One model under test: loads it when first needed, and scores and records what is made of it."""

import resource
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import workloads
from families import FAMILIES
from safetensors.torch import load_file
from torch import nn

import wlra_compress as wlra
from byte_budgets import results
from wlra_compress.layers import stored_bytes
from wlra_compress.recipe import load_dataset

T = TypeVar("T")

DENSE = "dense"
PRETRAINED = workloads.PRETRAINED | FAMILIES


@dataclass
class Benchmark:
    name: str
    data_dir: Path
    split: str
    results: Path
    cache: Path | None = None
    """Where models are kept for benchmark_speed.py."""

    @cached_property
    def work(self) -> workloads.Workload:
        if self.name in PRETRAINED:
            return PRETRAINED[self.name](self.data_dir)
        return workloads.mlp(load_dataset(self.name, self.data_dir), (512, 256), seed=0)

    @property
    def dense_bytes(self) -> int:
        return 4 * sum(parameter.numel() for parameter in self.work.model.parameters())

    def has(self, contender: str, setting: str) -> bool:
        key = self.name, contender, setting, self.split
        return any(row.key == key for row in results.read(self.results))

    def record(self, contender: str, setting: str, **fields: Any) -> None:
        key = self.name, contender, setting, self.split
        results.append(self.results, results.Measurement(*key, self.work.metric, **fields))

    def record_dense(self) -> None:
        if not self.has(DENSE, "float32"):
            self.record(DENSE, "float32", **self.score(self.work.model, self.dense_bytes))

    def score(self, model: nn.Module, size: int) -> dict[str, Any]:
        """Measure a model that takes `size` bytes."""
        splits = {"quality": getattr(self.work, self.split), "other_quality": self.work.other}
        scores = {name: self.work.quality(model, data) for name, data in splits.items() if data}
        return {"bytes": size, "times_smaller": self.dense_bytes / size} | scores

    def score_saved(self, model: nn.Module, keep_as: str | None = None) -> dict[str, Any]:
        """Save `model`, and measure the files and the model that is loaded from them."""
        with TemporaryDirectory() as scratch:
            folder = self.cache / self.name / keep_as if self.cache and keep_as else Path(scratch)
            wlra.save(model, folder)
            loaded = wlra.load(folder, workloads.blank(self.name))
            fields = self.score(loaded, _tensor_bytes(folder)) | {
                "memory_bytes": stored_bytes(loaded)
            }
            return fields | {"folder_bytes": sum(file.stat().st_size for file in folder.iterdir())}


def saved_bytes(model: nn.Module) -> int:
    with TemporaryDirectory() as scratch:
        folder = Path(scratch) / "model"
        wlra.save(model, folder)
        return _tensor_bytes(folder)


def timed(call: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, dict[str, float]]:
    """Return the result of `call`, its seconds, and the peak memory of the process so far."""
    start = time.perf_counter()
    result = call(*args, **kwargs)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return result, {"seconds": round(time.perf_counter() - start, 1), "peak_gb": round(peak, 2)}


def _tensor_bytes(folder: Path) -> int:
    return sum(tensor.nbytes for tensor in load_file(folder / "model.safetensors").values())
