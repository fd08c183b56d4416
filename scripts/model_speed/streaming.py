"""The sections `scale`, `depth` and `chat`: what streaming takes, each run in a fresh process."""

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import workloads
from byte_budgets import tuned_rounding
from byte_budgets.rounding import Setting
from result_tables import Row, Tables
from timing import peak_bytes

import wlra_compress as wlra
from model_speed.processes import in_process, respond

LLAMAS = {"1.1B": (2048, 5632, 22, 32000)}
"""The width, the MLP's width, the blocks and the vocabulary of random models."""
LLAMAS |= {f"{blocks} blocks": (512, 1408, blocks, 1000) for blocks in (3, 30)}
CHAT = {"360M": "HuggingFaceTB/SmolLM2-360M-Instruct", "135M": workloads.SMOLLM2}


def scale(data_dir: Path, cache: Path) -> Tables:
    return {"streaming": _rows(data_dir, cache, [("1.1B", "streamed")])}


def depth(data_dir: Path, cache: Path) -> Tables:
    runs = [(f"{n} blocks", way) for way in ("streamed", "in memory") for n in (3, 30)]
    return {"streaming": _rows(data_dir, cache, runs)}


def chat(data_dir: Path, cache: Path) -> Tables:
    runs = [("360M", "streamed"), ("135M", "streamed"), ("135M", "auto-round")]
    return {"streaming chat models": _rows(data_dir, cache, runs)}


def _rows(data_dir: Path, cache: Path, runs: Sequence[tuple[str, str]]) -> list[Row]:
    rows = []
    for name, way in runs:
        source = CHAT.get(name) or _random_llama(name, cache)
        found = in_process(__name__, [name, way, source, data_dir], cache / f"{name} {way}")
        rows.append({"model": name, "way": way} | found)
    return rows


def _random_llama(name: str, cache: Path) -> Path:
    from transformers import LlamaConfig, LlamaForCausalLM

    if not ((folder := cache / f"llama {name}") / "config.json").exists():
        keys = "hidden_size", "intermediate_size", "num_hidden_layers", "vocab_size"
        sizes: Any = dict(zip(keys, LLAMAS[name], strict=True))
        heads = sizes["hidden_size"] // 64
        torch.manual_seed(0)
        config = LlamaConfig(num_attention_heads=heads, num_key_value_heads=4, **sizes)
        LlamaForCausalLM(config).save_pretrained(folder, max_shard_size="1GB")
    return folder


def _timed(work: Callable[[], Any]) -> tuple[Any, Row]:
    start, result = time.perf_counter(), work()
    return result, {"seconds": time.perf_counter() - start, "peak GB": peak_bytes() / 1e9}


def _measure(name: str, way: str, source: str, data_dir: str) -> Row:
    from transformers import AutoModelForCausalLM

    if name in LLAMAS:
        torch.manual_seed(0)
        data, test = [{"input_ids": t} for t in torch.randint(LLAMAS[name][3], (4, 2, 256))], []
    else:
        labelled, _, test, _ = workloads.wikitext_batches(source, Path(data_dir))
        data = workloads.without_labels(labelled)
    # SmolLM2 comes in bfloat16, of which a quarter is an eighth of float32.
    shrink = 8 if name in LLAMAS else 4
    with TemporaryDirectory() as out:
        if way == "auto-round":
            return _tuned_rounding(source, data, test)
        if way == "streamed":
            result, row = _timed(lambda: wlra.compress_checkpoint(source, data, out, shrink=shrink))
        else:
            model = AutoModelForCausalLM.from_pretrained(source)
            result, row = _timed(lambda: wlra.compress(model, data, shrink=shrink))
        print(report := result.report, file=sys.stderr)
        row |= {"GB before": report.bytes_before / 1e9, "GB after": report.bytes_after / 1e9}
        return row | (_perplexities(result.model.float(), source, test) if test else {})


def _tuned_rounding(source: str, data: list[Any], test: list[Any]) -> Row:
    from transformers import AutoModelForCausalLM

    dense = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
    work = workloads.Workload(dense, [], data, [], test, "perplexity")
    (small, bits, _), row = _timed(lambda: tuned_rounding.quantize(work, Setting(4, 64)))
    return row | {"GB after": bits / 8e9} | _perplexities(small, source, test)


def _perplexities(small: torch.nn.Module, source: str, test: list[Any]) -> Row:
    from transformers import AutoModelForCausalLM

    dense = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
    found, expected = (wlra.evaluate(model, test).perplexity or 0 for model in (small, dense))
    return {"perplexity": found, "over dense": found / expected}


if __name__ == "__main__":
    respond(_measure)
