"""Every public call on small random models. Each check returns how far its result is off."""

import copy
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import wlra_compress as wlra
from wlra_compress.calibration.running.change import relative_change
from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import SlowKernelWarning, quoted
from wlra_compress.kernels import gpu
from wlra_compress.lowrank.solvers import SOLVERS
from wlra_compress.pipeline.solving.methods import METHODS

_EXAMPLES, _CLASSES, _TOKENS = 128, 8, 100
_WORSE, _NOISE = 1.5, 0.01
"""Quantization magnifies differences in the last digit, so errors are compared, and not outputs."""
_QUIET: dict[str, Any] = {"progress": False, "held_out": False}


class _SequenceModel(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.embedding, self.head = nn.Embedding(_TOKENS, width), nn.Linear(width, _CLASSES)
        self.recurrent = nn.RNN(width, width, batch_first=True)
        self.attention = nn.MultiheadAttention(width, 2, batch_first=True)

    def forward(self, tokens: Tensor) -> Tensor:
        states = self.recurrent(self.embedding(tokens))[0]
        return self.head(states + self.attention(states, states, states)[0]).mean(1)


@dataclass
class DeviceTrial:
    """Models of this `width`, and their data, which are the same on every device."""

    device: torch.device
    width: int
    folder: Path

    def __post_init__(self) -> None:
        torch.default_generator.manual_seed(0)
        w, decay = self.width, 0.01 ** torch.linspace(0, 1, self.width)
        self.inputs = (torch.randn(max(_EXAMPLES, 4 * w), w) * decay) @ torch.randn(w, w) / w**0.5
        self.matrix, self.weights = self.inputs[: 2 * w], torch.rand(2 * w, w) + 0.5
        self.pictures, self.tokens = torch.randn(32, 8, 6, 6), torch.randint(_TOKENS, (32, 3))
        self.mlp, self.sequence_model = self.new_mlp(), _SequenceModel(w).eval()
        convolutions = nn.Conv2d(8, w, 3), nn.BatchNorm2d(w), nn.ReLU(), nn.Conv2d(w, 4, 1)
        self.cnn = nn.Sequential(*convolutions, nn.AdaptiveAvgPool2d(1), nn.Flatten()).eval()
        self.labels = self.mlp(self.inputs).argmax(1)
        for name, value in list(vars(self).items()):
            if isinstance(value, Tensor | nn.Module):
                setattr(self, name, value.to(self.device))
        self.data = self.inputs, self.labels

    def new_mlp(self) -> nn.Module:
        w = self.width
        layers = nn.Linear(w, 2 * w), nn.ReLU(inplace=True), nn.Linear(2 * w, w), nn.ReLU()
        return nn.Sequential(*layers, nn.Linear(w, _CLASSES)).eval()

    @cached_property
    def small(self) -> nn.Module:
        return wlra.compress(self.mlp, self.data, bits=4, distill_epochs=0, **_QUIET).model

    @torch.no_grad()
    def change(self, model: nn.Module, reference: nn.Module, inputs: Tensor | None = None) -> float:
        inputs = self.inputs if inputs is None else inputs
        return relative_change(model.eval()(inputs), reference(inputs))


def _approximate(method: str, t: DeviceTrial) -> float:
    fit = wlra.approximate(t.matrix, t.weights, 4, method=method, progress=False)
    return float(wlra.weighted_loss(t.matrix, fit, t.weights)) / float(t.matrix.norm())


def _complete(t: DeviceTrial) -> float:
    whole = t.matrix[:32, :2] @ t.matrix[:2, :24]
    holed = whole.masked_fill(t.weights[:32, :24] < 0.6, float("nan"))
    return relative_change(wlra.complete(holed, rank=2, progress=False).filled(), whole)  # type: ignore[arg-type]


def _compress(t: DeviceTrial, model: str = "mlp", inputs: str = "inputs", **size: Any) -> float:
    dense, x = getattr(t, model), getattr(t, inputs)
    data = t.data if model == "mlp" else x
    return t.change(wlra.compress(dense, data, **size, **_QUIET).model, dense, x)


def _search(t: DeviceTrial) -> float:
    return _compress(t, max_drop=0.05, metric="loss", validation=t.data)


def _statistics(t: DeviceTrial) -> float:
    wlra.calibrate(t.mlp, t.data, progress=False).save(file := t.folder / "stats.safetensors")
    compressor = wlra.Compressor(t.mlp, wlra.Statistics.load(file), progress=False)
    return t.change(compressor.compress(keep=0.5).model, t.mlp)


def _loop(t: DeviceTrial) -> float:
    optimizer = torch.optim.SGD((model := copy.deepcopy(t.mlp)).parameters(), 0.05)

    def train() -> None:
        for inputs, labels in zip(t.inputs.chunk(4), t.labels.chunk(4), strict=True):
            optimizer.zero_grad()
            F.cross_entropy(model(inputs), labels).backward()
            optimizer.step()

    with wlra.record(model) as statistics:
        train()
    wlra.compress(model, statistics, shrink=4, inplace=True, optimizer=optimizer, progress=False)
    train()
    return wlra.evaluate(wlra.make_trainable(model, False), t.data, progress=False).loss


def _finetune(t: DeviceTrial) -> float:
    wlra.finetune(model := copy.deepcopy(t.small), t.inputs, teacher=t.mlp, progress=False)
    return t.change(model, t.mlp)


def _save(t: DeviceTrial) -> float:
    wlra.save(t.small, t.folder / "saved")
    return t.change(wlra.load(t.folder / "saved", t.new_mlp().to(t.device)), t.small)


def _reshape(t: DeviceTrial) -> float:
    fresh = wlra.reshape_for(t.new_mlp().to(t.device), state := t.small.state_dict())
    fresh.load_state_dict(state)
    return t.change(fresh, t.small)


def _fold(t: DeviceTrial) -> float:
    model = wlra.compress(t.mlp, t.data, rank=4, method="svd_w", **_QUIET).model
    return t.change(wlra.fold(model), model)


def _for_inference(t: DeviceTrial) -> float:
    fast = wlra.for_inference(t.small, t.inputs, progress=False)
    folded = wlra.for_inference(t.cnn, t.pictures, progress=False)
    return max(t.change(fast, t.small), t.change(folded, t.cnn, t.pictures))


def _few_rows(t: DeviceTrial) -> float:
    """Compare outputs and gradients at a size that a GPU multiplies from the packed weights."""
    gpu.check_kernels(t.device)
    plain, inputs = wlra.to_torch(t.small), t.inputs[:3].clone().requires_grad_()
    found, expected = (
        torch.autograd.grad(model(inputs).square().sum(), inputs)[0] for model in (t.small, plain)
    )
    return max(t.change(t.small, plain, t.inputs[:3]), relative_change(found, expected))


def _export(t: DeviceTrial) -> float:
    return wlra.export_onnx(t.small, t.inputs, t.folder / "model.onnx").difference


def _stream(t: DeviceTrial) -> float:
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"vocab_size": _TOKENS, "n_embd": t.width, "n_layer": 2, "n_positions": 8}
    config = GPT2Config(n_head=2, bos_token_id=0, eos_token_id=0, **sizes)
    GPT2LMHeadModel(config).save_pretrained(t.folder / "dense")
    job = t.folder / "dense", [{"input_ids": t.tokens}], t.folder / "streamed"
    result = wlra.compress_checkpoint(*job, bits=4, device=t.device, progress=False)
    return result.report.output_change or 0


def checks() -> dict[str, Callable[[DeviceTrial], float]]:
    """List the checks by name, without those whose packages are not installed."""
    found: dict[str, Callable[[DeviceTrial], float]] = {
        **{f"approximate, {name}": partial(_approximate, name) for name in SOLVERS},
        "complete": _complete,
        **{f"compress, {name}": partial(_compress, keep=0.5, method=name) for name in METHODS},
        "compress, shrink": partial(_compress, shrink=6, distill_epochs=1),
        "compress, entropy": partial(_compress, shrink=8, entropy=True, distill_epochs=1),
        "compress, max_drop": _search,
        "compress, convolutions": partial(
            _compress, model="cnn", inputs="pictures", keep_flops=0.5
        ),
        "compress, sequences": partial(
            _compress, model="sequence_model", inputs="tokens", bits=4, distill_epochs=1
        ),
        "calibrate, Compressor": _statistics,
        "record, make_trainable, evaluate": _loop,
        "finetune": _finetune,
        "save, load": _save,
        "reshape_for": _reshape,
        "fold": _fold,
        "for_inference": _for_inference,
        "packed layers, to_torch": _few_rows,
    }
    found |= {"export_onnx": _export} if find_spec("onnxruntime") else {}
    return found | ({"compress_checkpoint": _stream} if find_spec("transformers") else {})


@dataclass(frozen=True)
class CheckResult:
    error: float
    seconds: float
    failure: str = ""

    def agrees_with(self, reference: "CheckResult") -> bool:
        return self.error <= _WORSE * reference.error + _NOISE


def run_check(
    check: Callable[[DeviceTrial], float], device: torch.device, width: int
) -> CheckResult:
    with TemporaryDirectory() as folder, seeded(0, device), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", SlowKernelWarning)
        trial, start = DeviceTrial(device, width, Path(folder)), time.perf_counter()
        try:
            return CheckResult(check(trial), time.perf_counter() - start)
        except Exception as failure:
            return CheckResult(float("nan"), 0, quoted(failure))
