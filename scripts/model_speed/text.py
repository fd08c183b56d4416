"""The sections `embeddings` and `sentences`."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import torch.nn.functional as F
from result_tables import Tables
from timing import medians
from torch import nn

import wlra_compress as wlra
from model_speed.cache import Cache
from model_speed.runtimes import OnnxModel, onnxruntime_int8, torch_int8

PASSAGES = {(1, 16): 30, (32, 128): 1}
"""The calls in one timed turn, for each number of texts and of their tokens."""
CALLS = {1: 20, 32: 2}
"""The calls in one timed turn, for each number of sentences."""


@torch.no_grad()
def embeddings(cache: Cache) -> Tables:
    """Quality is the mean cosine between a passage's embedding and the dense model's."""
    work, packed = cache.models("minilm")
    (small,) = packed.values()
    models = {"dense": work.model, "torch's int8": torch_int8(work.model), "as loaded": small}
    models["for_inference"] = wlra.for_inference(small)

    def embedded(model: nn.Module) -> torch.Tensor:
        return torch.cat([model(**batch).last_hidden_state.mean(1) for batch in work.test])

    expected = embedded(work.model)
    tables: Tables = {}
    cosines = {
        n: float(F.cosine_similarity(embedded(m), expected).mean()) for n, m in models.items()
    }
    for (count, tokens), calls in PASSAGES.items():
        batch = {key: tensor[:count, :tokens] for key, tensor in work.test[0].items()}
        seconds = medians({n: _repeated(m, batch, calls) for n, m in models.items()}, rounds=15)
        tables[f"all-MiniLM-L6-v2 on {count} x {tokens} tokens"] = [
            {
                "model": name,
                "ms": 1e3 * seconds[name] / calls,
                "over dense": seconds["dense"] / seconds[name],
                "cosine": cosines[name],
            }
            for name in models
        ]
    return tables


@torch.no_grad()
def sentences(cache: Cache) -> Tables:
    """Time sentences of the median length. `for_inference` gets an example of each batch size."""
    work, packed = cache.models("distilbert")
    example, middle = work.unlabelled[len(work.unlabelled) // 2], work.test[len(work.test) // 2]
    with TemporaryDirectory() as scratch:
        models = {"dense": work.model, "torch's int8": torch_int8(work.model)}
        models |= onnxruntime_int8(work.model, example, Path(scratch))
        peers, sizes = [name for name in models if "int8" in name], []
        for folder, small in packed.items():
            sizes.append(_export(small, example, folder, path := Path(scratch) / folder.name))
            models[f"{folder.name}, ONNX"] = OnnxModel(path)
    accuracy = {name: _accuracy(model, work.test) for name, model in models.items()}
    tables = {"The ONNX files": sizes}
    for count, calls in CALLS.items():
        few = {key: tensor[:count] for key, tensor in example.items()}
        models |= {
            f"{f.name}, for_inference": wlra.for_inference(m, few) for f, m in packed.items()
        }
        batch = {key: middle[key][:count] for key in example}
        runs = {name: _repeated(model, batch, calls) for name, model in models.items()}
        seconds = medians(runs, rounds=9, pause=0.1)
        tables[f"DistilBERT on {count} x {batch['input_ids'].shape[1]} tokens"] = [
            {
                "model": name,
                "ms": 1e3 * seconds[name] / calls,
                "over dense": seconds["dense"] / seconds[name],
                "over int8": min(seconds[peer] for peer in peers) / seconds[name],
                "accuracy": accuracy.get(name) or _accuracy(model, work.test),
            }
            for name, model in models.items()
        ]
    return tables


def _accuracy(model: nn.Module, batches: list[Any]) -> float:
    return 100 * (wlra.evaluate(model, batches, progress=False).accuracy or 0)


def _repeated(model: nn.Module, batch: dict[str, Any], calls: int) -> Callable[[], object]:
    return lambda: [model(**batch) for _ in range(calls)]


def _export(model: nn.Module, example: Any, folder: Path, path: Path) -> dict[str, float | str]:
    export = wlra.export_onnx(model, example, path)
    saved = sum(file.stat().st_size for file in folder.iterdir())
    return {
        "model": folder.name,
        "MB": export.file_bytes / 1e6,
        "over the folder": export.file_bytes / saved,
        "difference": export.difference,
        "activations": "int8" if export.int8_activations else "float32",
    }
