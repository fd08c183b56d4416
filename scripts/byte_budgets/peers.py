"""The `peers` section: other quantization libraries, each over a grid of widths and groups."""

import copy
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from workloads import LANGUAGE_MODELS, RESNET18, TRANSFORMERS, Workload

from byte_budgets import gguf_rounding, neural_network_coding, quantizers, tuned_rounding
from byte_budgets.benchmark import Benchmark, timed
from byte_budgets.gguf_rounding import LLAMA_CPP
from byte_budgets.neural_network_coding import MLP_STEPS, NNCODEC, STEPS
from byte_budgets.rounding import Setting, round_model

AUTO_ROUND = "auto-round"
# The quantizers to try on the layers, and the one for the table of tokens. torchao's asymmetric
# range always includes zero, which wastes levels on the table's features of one sign.
QUANTIZERS = {
    "hqq": ([quantizers.HQQ], quantizers.HQQ),
    "torchao": ([quantizers.TORCHAO_AFFINE, quantizers.TORCHAO_FITTED], quantizers.TORCHAO_FITTED),
}
PEERS = (*QUANTIZERS, AUTO_ROUND, NNCODEC, LLAMA_CPP)

MLP_GRID = [Setting(bits, size) for bits in (4, 3, 2, 1) for size in (32, 128, 1024)]
GRIDS = {
    "distilgpt2": [
        Setting(5, 128, table_bits=4),
        Setting(4, 128, table_bits=3),
        Setting(3, 64),
        Setting(2, 64),
    ],
    "distilbert": [Setting(3, 256, table_bits=2), Setting(2, 64), Setting(2, 256)],
    "resnet18": [Setting(5, 128), Setting(4, 64), Setting(3, 64), Setting(2, 64)],
}
# auto-round tunes the blocks of causal language models.
AUTO_ROUND_GRIDS = {"distilgpt2": [Setting(3, 128), Setting(2, 64, table_bits=3)]}


def measure(benchmark: Benchmark, contenders: Sequence[str]) -> None:
    if NNCODEC in contenders and benchmark.name not in TRANSFORMERS:
        _measure_nncodec(benchmark)
    if LLAMA_CPP in contenders and benchmark.name in LANGUAGE_MODELS:
        _measure_llama_cpp(benchmark)
    for peer in (peer for peer in (*QUANTIZERS, AUTO_ROUND) if peer in contenders):
        tuned = peer == AUTO_ROUND
        grid = (
            AUTO_ROUND_GRIDS.get(benchmark.name, [])
            if tuned
            else GRIDS.get(benchmark.name, MLP_GRID)
        )
        for setting in grid:
            if benchmark.has(peer, str(setting)):
                continue
            if tuned:
                made, cost = timed(tuned_rounding.quantize, benchmark.work, setting)
            else:
                made, cost = timed(_closest, benchmark.work, peer, setting)
            model, bits, variant = made
            fields = benchmark.score(model, bits // 8)
            benchmark.record(peer, str(setting), **fields, seconds=cost["seconds"], variant=variant)


def _measure_nncodec(benchmark: Benchmark) -> None:
    model = benchmark.work.model
    if benchmark.name == "resnet18":
        import timm

        # Its one step for a whole tensor suits weights into which no BatchNorm is folded.
        model = timm.create_model(RESNET18, pretrained=True).eval()
    for step in STEPS.get(benchmark.name, MLP_STEPS):
        if not benchmark.has(NNCODEC, setting := f"qp={step}"):
            made, cost = timed(neural_network_coding.code, model, step)
            benchmark.record(NNCODEC, setting, **benchmark.score(*made), seconds=cost["seconds"])


def _measure_llama_cpp(benchmark: Benchmark) -> None:
    with TemporaryDirectory() as scratch:
        for preset, table in gguf_rounding.SETTINGS:
            if not benchmark.has(LLAMA_CPP, setting := f"{preset}, table {table}"):
                made = gguf_rounding.quantize(benchmark.work, Path(scratch), preset, table)
                benchmark.record(LLAMA_CPP, setting, **benchmark.score(*made))


def _closest(work: Workload, peer: str, setting: Setting) -> tuple[nn.Module, int, str]:
    """Round with each quantizer, and keep the model nearest the dense on a calibration batch."""
    for_layers, for_tokens = QUANTIZERS[peer]
    made = []
    for quantizer in for_layers:
        model = copy.deepcopy(work.model)
        made.append((model, round_model(model, setting, quantizer, for_tokens), quantizer.name))
    if len(made) == 1:
        return made[0]
    batch = work.unlabelled[len(work.unlabelled) // 2]
    dense = _logits(work.model, batch).softmax(-1)
    return min(made, key=lambda each: F.cross_entropy(_logits(each[0], batch), dense).item())


@torch.no_grad()
def _logits(model: nn.Module, batch: Any) -> Tensor:
    logits = model.eval()(**batch).logits if isinstance(batch, dict) else model.eval()(batch)
    return logits.flatten(0, -2)
