"""Tiny transformers models, dense and compressed, made once for each process."""

import copy
from functools import cache

import torch

import wlra_compress as wlra
from tests.models import planted
from tests.test_model_families import BERT, FAMILIES, TOKENS, UNUSUAL, hf, text
from wlra_compress.calibration.running.outputs import prediction

BUILDERS = {name: FAMILIES[name][0] for name in ("llama", "gpt2", "t5")} | {
    "mixtral": UNUSUAL["mixtral"],
    "masked": lambda: hf.BertForMaskedLM(hf.BertConfig(**BERT, **TOKENS)),
}
SIZES = {"rank": {"keep": 0.4}, "packed": {"shrink": 10, "distill_epochs": 0}}
SIZES["coded"] = SIZES["packed"] | {"entropy": True}
CASES = [(family, size) for family in BUILDERS for size in ("rank", "packed")]
# Entropy coding is slow, and changes only how matrices are stored: untied, tied or stacked.
CASES += [(family, "coded") for family in ("llama", "gpt2", "mixtral")]


def dense(family):
    torch.manual_seed(0)
    return planted(BUILDERS[family]())


@cache
def batch():
    with torch.random.fork_rng():
        torch.manual_seed(1)
        return text("tokens")


def small(family, size):
    return copy.deepcopy(_small(family, size))


@cache
def _small(family, size):
    return wlra.compress(dense(family), [batch()], **SIZES[size]).model


@torch.no_grad()
def logits(model):
    return prediction(model.eval()(**batch()))
