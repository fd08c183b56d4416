"""The models that are timed as `load` gives them, each with one input and with a batch."""

import copy
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import workloads
from torch import Tensor, nn

import wlra_compress as wlra
from model_speed.cache import Cache
from wlra_compress.recipe import load_dataset

GREEDY = {"max_new_tokens": workloads.NEW_TOKENS, "do_sample": False, "eos_token_id": None}
VIT, MOBILENET = "facebook/dinov2-small", "mobilenetv3_large_100.ra_in1k"

Inputs = dict[str, Tensor]


class Case(NamedTuple):
    dense: nn.Module
    folder: Path
    """Holds the compressed model."""
    one: Inputs
    many: Inputs
    quality: Callable[[nn.Module], float]
    metric: str


def answer(model: Any, inputs: Inputs) -> Any:
    """Run `model`. A language model that is given one prompt generates."""
    if hasattr(model, "lm_head") and len(inputs["input_ids"]) == 1:
        return model.generate(**inputs, **GREEDY)
    return model(*inputs.values()) if len(inputs) == 1 else model(**inputs)


def _pretrained(name: str, cache: Cache) -> Case:
    work = cache.open(name)[0]
    batch = work.test[len(work.test) // 2]
    if isinstance(batch, dict):
        many = {key: tensor[:32] for key, tensor in batch.items() if key != "labels"}
        tokens = slice(None if name == "distilbert" else workloads.PROMPT_TOKENS)
        one = {key: tensor[:1, tokens] for key, tensor in many.items()}
    else:
        many = {"x": batch[0][:16]}
        one = {"x": batch[0][:1]}
    quality = partial(work.quality, batches=work.test)
    return Case(work.model.eval(), cache.folder(name), one, many, quality, work.metric)


def _mlp(hidden: tuple[int, ...], name: str, cache: Cache) -> Case:
    work = workloads.mlp(load_dataset("mnist", cache.data_dir), hidden, seed=0)
    folder, inputs = (
        _compressed(name, cache, work.model, work.unlabelled, shrink=50),
        work.test[0][0],
    )
    quality = partial(work.quality, batches=work.test)
    return Case(
        work.model.eval(), folder, {"x": inputs[:1]}, {"x": inputs[:128]}, quality, work.metric
    )


class Recurrent(nn.Module):
    """Two layers with random weights, on sequences of 32 steps."""

    def __init__(self, kind: type[nn.LSTM | nn.GRU], width: int) -> None:
        super().__init__()
        self.rnn = kind(width, width, 2, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.rnn(x)[0]


def _recurrent(kind: type[nn.LSTM | nn.GRU], width: int, name: str, cache: Cache) -> Case:
    torch.manual_seed(0)
    return _at_4_bits(name, cache, Recurrent(kind, width), *torch.randn(2, 32, 32, width))


def _vision(name: str, cache: Cache) -> Case:
    import timm
    from transformers import AutoModel

    model = AutoModel.from_pretrained(VIT) if name == "ViT-S" else timm.create_model(MOBILENET)
    scaling = workloads.IMAGENET_MEAN, workloads.IMAGENET_STD
    seen, unseen = (
        workloads.pictures(cache.data_dir, start, 60, 16, *scaling)[0][0] for start in (0, 1)
    )
    if name != "ViT-S":
        # Its weights are random, so its norms take their statistics from the pictures.
        torch.optim.swa_utils.update_bn([seen], model)
    return _at_4_bits(name, cache, model, seen, unseen)


def _at_4_bits(name: str, cache: Cache, model: nn.Module, seen: Tensor, unseen: Tensor) -> Case:
    """Round the weights plainly. The quality is the change that the inputs' rounding then makes."""

    def change(small: nn.Module) -> float:
        outputs = (each(unseen) for each in (small, wlra.for_inference(small, tolerance=0)))
        found, exact = (getattr(each, "last_hidden_state", each) for each in outputs)
        return float((found - exact).norm() / exact.norm())

    options = {"method": "svd", "bits": 4, "shrink": 6, "factorize": False, "distill_epochs": 0}
    folder = _compressed(name, cache, model.eval(), [seen], held_out=False, **options)
    return Case(model, folder, {"x": unseen[:1]}, {"x": unseen}, change, "change")


def _compressed(name: str, cache: Cache, model: nn.Module, data: Any, **options: Any) -> Path:
    if not (folder := cache.root / name / "loaded").exists():
        wlra.save(wlra.compress(model, data, **options).model, folder)
    return folder


def loaded(case: Case) -> nn.Module:
    """Load the compressed model as a user would."""
    rebuilds = json.loads((case.folder / "manifest.json").read_bytes())["architecture"]
    return wlra.load(case.folder, None if rebuilds else copy.deepcopy(case.dense))


CASES: dict[str, Callable[[str, Cache], Case]] = {
    "MNIST 784-128-10": partial(_mlp, (128,)),
    "MNIST 784-512-256-10": partial(_mlp, (512, 256)),
    "LSTM, 2 x 128": partial(_recurrent, nn.LSTM, 128),
    "LSTM, 2 x 512": partial(_recurrent, nn.LSTM, 512),
    "GRU, 2 x 256": partial(_recurrent, nn.GRU, 256),
    "MobileNetV3": _vision,
    "ViT-S": _vision,
    **dict.fromkeys(("resnet18", "minilm", "distilbert", "distilgpt2"), _pretrained),
}
