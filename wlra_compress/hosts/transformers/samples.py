"""A few words that a model generates from held-out inputs, for a report to show."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.running.batches import LABEL_KEYS, Batch
from wlra_compress.calibration.running.outputs import prediction
from wlra_compress.hosts.transformers.models import read_tokenizer

_PROMPT_TOKENS, _NEW_TOKENS = 64, 16


def generate(model: Any, batch: Batch, count: int) -> list[tuple[str, str]]:
    """Return the input and the greedy output as text, for up to `count` examples of `batch`.

    A causal model continues the first half of each. Where that fails, there are none: samples only
    illustrate a verdict, and must not cost the compressed model.
    """
    if batch.forward or not (hasattr(model, "can_generate") and model.can_generate()):
        return []
    with suppress(Exception), quiet():
        named = dict(zip([model.main_input_name], batch.args, strict=False)) | batch.kwargs
        inputs = {
            key: value[:count]
            for key, value in named.items()
            if torch.is_tensor(value) and key not in LABEL_KEYS and not key.startswith("decoder")
        }
        if model.config.is_encoder_decoder:
            most = getattr(model.config, "max_target_positions", 2 * _NEW_TOKENS) // 2
            written = _greedy(model, inputs, most)
        else:
            prompts, most = _first_halves(inputs["input_ids"], inputs.get("attention_mask"))
            inputs = {"input_ids": prompts, "attention_mask": torch.ones_like(prompts)}
            written = _greedy(model, inputs, most)[:, prompts.shape[1] :]
        given = inputs.get("input_ids", [None] * len(written))
        return [
            ("(not text)" if prompt is None else decode(model, prompt), decode(model, answer))
            for prompt, answer in zip(given, written, strict=True)
        ]
    return []


def top_tokens(model: Any, batch: Batch, output: Any, count: int) -> list[tuple[str, str]]:
    """Return the ends of up to `count` texts of `batch`, each with the top tokens of `output`."""
    tokens = batch.target if model.config.is_encoder_decoder else batch.inputs
    scores = prediction(output)
    if not (model.can_generate() and torch.is_tensor(tokens) and tokens.shape == scores.shape[:2]):
        return []
    real = tokens >= 0
    if (mask := batch.masks.get("attention_mask")) is not None and tokens is batch.inputs:
        real &= mask
    return [
        (decode(model, text[kept][-_NEW_TOKENS:]), decode(model, top[kept][-_NEW_TOKENS:]))
        for kept, text, top in zip(real, tokens, scores[:count].argmax(-1), strict=False)
        if kept.any()
    ]


def _first_halves(tokens: Tensor, mask: Tensor | None) -> tuple[Tensor, int]:
    """Return prompts of one length without padding, and how many tokens fit after them."""
    rows = list(tokens) if mask is None else [t[m != 0] for t, m in zip(tokens, mask, strict=True)]
    length = max(1, min(_PROMPT_TOKENS, *(len(row) // 2 for row in rows)))
    return torch.stack([row[:length] for row in rows]), max(1, tokens.shape[1] - length)


def _greedy(model: Any, inputs: dict[str, Tensor], most: int) -> Tensor:
    return model.generate(
        **inputs,
        do_sample=False,
        num_beams=1,
        num_return_sequences=1,
        min_length=0,
        max_new_tokens=min(most, _NEW_TOKENS),
        return_dict_in_generate=False,
    )


def decode(model: Any, tokens: Tensor) -> str:
    """Write `tokens` as text, or as numbers if the model's tokenizer is not on this machine."""
    tokenizer = _tokenizer(model.config.name_or_path)
    if tokenizer is None or tokens.max() >= len(tokenizer):
        return " ".join(map(str, tokens.tolist()))
    return tokenizer.decode(tokens, skip_special_tokens=True)


def find_tokenizer(name: str, download: bool = False) -> Any:
    """Return the tokenizer of the model `name`, or None if it has none.

    One that is not on this machine is fetched from the Hub only with `download`.
    """
    for local in (True, False)[: 1 + download] if name else ():
        with suppress(Exception), quiet():
            return read_tokenizer(name, local_files_only=local)
    return None


_tokenizer = lru_cache(maxsize=1)(find_tokenizer)


@contextmanager
def quiet() -> Iterator[None]:
    """Keep the advice of transformers about a call that the user did not make out of the log."""
    from transformers.utils import logging

    level = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(level)
