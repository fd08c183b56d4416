"""Time layers, a loaded Llama, `compress` and the solvers on a CUDA device, beside dense bfloat16.

python scripts/benchmark_gpu.py products llama --results docs/results.jsonl

All models have random weights, so these are times and sizes, and say nothing of quality.
"""

import argparse
import copy
from collections.abc import Callable, Mapping
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import torch
from result_tables import Table, add_results_flag, publish
from timing import medians, repeated, timed
from torch import nn

import wlra_compress as wlra
from wlra_compress.layers import stored_bytes

DEVICE = "cuda"
LLAMAS = {
    "1B": {"hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": 16},
    "8B": {"hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32},
}
"""The shapes of Llama 3.2 1B and Llama 3.1 8B."""
VOCABULARY = 128_256
COPIES = 12
"""So many copies of a layer run in turn, so that its weights come from memory and not the cache."""


def graphed(work: Callable[[], object]) -> Callable[[], object]:
    """Capture `work` in a CUDA graph, which runs it without Python."""
    graph = torch.cuda.CUDAGraph()
    work()
    with torch.cuda.graph(graph):
        work()
    return graph.replay


def ratios(works: Mapping[str, Callable[[], object]], calls: int = 1) -> dict[str, float]:
    """Time the "dense" work and the others, eagerly and in graphs. Each is so many `calls`."""
    found = {}
    for mode, wrap in (("eager", partial), ("graph", graphed)):
        contenders = {name: repeated(wrap(work), 3) for name, work in works.items()}
        seconds = medians(contenders, 5, DEVICE)
        found[f"{mode} dense us"] = (dense := seconds.pop("dense")) / 3 / calls * 1e6
        found |= {f"{mode} {name}": dense / each for name, each in seconds.items()}
    return found


def rounded(model: nn.Module, bits: int) -> Any:
    """Quantize to the nearest levels, which takes no data and gives layers of the same speed."""
    return wlra.compress(model, bits=bits, method="svd", progress=False).model


class TorchInt4(nn.Module):
    """torch's own 4-bit product, which torchao calls, on random codes in groups of 64."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        codes = torch.randint(256, (outputs, inputs // 2), dtype=torch.uint8, device=DEVICE)
        self.codes = torch._convert_weight_to_int4pack(codes, 8)
        self.scales = torch.rand(inputs // 64, outputs, 2, device=DEVICE).bfloat16()

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return torch._weight_int4pack_mm(input, self.codes, 64, self.scales)


def llama(size: str, **changes: int) -> Any:
    from transformers import AutoModelForCausalLM, LlamaConfig

    shared = {"vocab_size": VOCABULARY, "num_attention_heads": 32, "num_key_value_heads": 8}
    config = LlamaConfig(tie_word_embeddings=size == "1B", **shared | LLAMAS[size] | changes)
    with torch.device(DEVICE):
        return AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()


def tokens(count: int, length: int) -> torch.Tensor:
    return torch.randint(VOCABULARY, (count, length), device=DEVICE)


@torch.no_grad()
def products() -> Table:
    def in_turn(layers: list[nn.Module], x: torch.Tensor) -> None:
        for layer in layers:
            layer(x)

    table = []
    for inputs, outputs in ((4096, 4096), (4096, 14336)):
        layer = nn.Linear(inputs, outputs, False, DEVICE, torch.bfloat16)
        models: dict[str, nn.Module] = {"dense": nn.Sequential(layer)}
        models |= {f"{bits} bits": rounded(models["dense"], bits) for bits in (2, 3, 4, 8)}
        models["torch int4"] = nn.Sequential(TorchInt4(inputs, outputs))
        copies = {name: [copy.deepcopy(m) for _ in range(COPIES)] for name, m in models.items()}
        for rows in (1, 8, 64, 2048):
            x = torch.randn(rows, inputs, device=DEVICE, dtype=torch.bfloat16)
            works = {name: partial(in_turn, layers, x) for name, layers in copies.items()}
            table.append({"layer": f"{inputs} to {outputs}", "rows": rows} | ratios(works, COPIES))
    return table


@torch.no_grad()
def loaded_llama(size: str = "8B", **changes: int) -> Table:
    from transformers import AutoModelForCausalLM, StaticCache

    def step(model: Any, count: int, length: int) -> Callable[[], object]:
        cache = StaticCache(model.config, 128) if length == 1 else None
        given = {"past_key_values": cache, "use_cache": length == 1, "logits_to_keep": 1}
        return partial(model, tokens(count, length), **given)

    dense, table = llama(size, **changes), []
    with TemporaryDirectory() as folder:
        rounded(dense, 4).save_pretrained(folder)
        small = AutoModelForCausalLM.from_pretrained(folder, device_map=DEVICE)
    sizes = {"dense bytes": stored_bytes(dense), "bytes": stored_bytes(small)}
    for work, shape in {"1 token": (1, 1), "16 tokens": (16, 1), "a prompt": (1, 2048)}.items():
        works = {"dense": step(dense, *shape), "4 bits": step(small, *shape)}
        table.append({"work": work} | sizes | ratios(works))
    return table


def compressing(size: str = "1B", **changes: int) -> Table:
    model, data = llama(size, **changes), [{"input_ids": tokens(4, 512)} for _ in range(16)]

    def one_pass() -> None:
        for batch in data:
            model(**batch, labels=batch["input_ids"]).loss.backward()
        model.zero_grad()

    dense, table = medians({"": one_pass}, 1, DEVICE)[""], []
    sizes: list[dict[str, Any]] = [{"keep": 0.5}, {"shrink": 4}, {"shrink": 6, "entropy": True}]
    for options in sizes:
        torch.cuda.reset_peak_memory_stats()
        seconds = timed(partial(wlra.compress, model, data, progress=False, **options), DEVICE)
        call = ", ".join(f"{name}={value}" for name, value in options.items())
        found = {"seconds": seconds, "dense seconds": dense, "passes": seconds / dense}
        table.append({"call": call} | found | {"peak bytes": torch.cuda.max_memory_allocated()})
    return table


def solvers(side: int = 4096, rank: int = 64) -> Table:
    def fit(method: str) -> torch.Tensor:
        return wlra.approximate(matrix, weights, rank, method=method, progress=False).to_dense()

    def by_torch() -> torch.Tensor:
        u, s, v = torch.svd_lowrank(matrix, 2 * rank, 4)
        return (u * s)[:, :rank] @ v[:, :rank].T

    left, right = torch.randn(2, side, side, device=DEVICE)
    matrix = left / torch.arange(1, side + 1, device=DEVICE) @ right
    weights, half = torch.randn_like(matrix).exp(), matrix.bfloat16()
    works = {method: partial(fit, method) for method in ("svd", "svd_w", "em", "als", "auto")}
    product = medians({"": repeated(lambda: half @ half, 10)}, 3, DEVICE)[""] / 10
    table = []
    for name, work in (works | {"torch.svd_lowrank": partial(by_torch)}).items():
        loss = float(wlra.weighted_loss(matrix, work(), weights)) / float((matrix * weights).norm())
        seconds = timed(work, DEVICE)
        table.append({"method": name, "ms": 1e3 * seconds, "products": seconds / product})
        table[-1]["loss"] = loss
    return table


PARTS: dict[str, Callable[[], Table]] = {
    "products": products,
    "llama": loaded_llama,
    "compress": compressing,
    "solvers": solvers,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    add_results_flag(parser)
    args = parser.parse_args()
    machine = {"gpu": torch.cuda.get_device_name(), "torch": torch.__version__}
    for part in args.parts:
        torch.manual_seed(0)
        publish({f"gpu {part}": [row | machine for row in PARTS[part]()]}, args.results)


if __name__ == "__main__":
    main()
