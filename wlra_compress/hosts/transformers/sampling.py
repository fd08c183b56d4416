"""Samples windows of tokens from a causal language model, at temperature 1 and with no cut-off.

Every other window of a chat model starts from its template, up to where the user's words begin, so
the model writes both the question and the answer. The other windows start from one common token.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from wlra_compress.calibration.running.batches import device_of
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.errors import wrap_errors
from wlra_compress.hosts.transformers.models import input_kind
from wlra_compress.hosts.transformers.samples import find_tokenizer, quiet
from wlra_compress.hosts.transformers.text import first_tokens, kind_of, longest_input
from wlra_compress.lowrank.precision import random_source
from wlra_compress.progress import track

_WINDOWS_AT_ONCE = 128
_FREE = -1
"""Marks a place in a window at which the model chooses the token."""
_USERS_WORDS = "USERSWORDS"


def writes_text(model: Any) -> bool:
    """Tell whether `model` continues tokens, with no other input."""
    return input_kind(model) == "text" and kind_of(model) == "causal"


def writer_for(model: nn.Module) -> "Writer | None":
    """Return a writer if `model` is a causal language model of transformers."""
    from transformers import PreTrainedModel

    if not (isinstance(model, PreTrainedModel) and writes_text(model)):
        return None
    return Writer(model, find_tokenizer(model.config.name_or_path, download=True))


@dataclass(frozen=True)
class Writer:
    """Samples from `model`, which has a `tokenizer` or None."""

    model: Any
    tokenizer: Any

    def draft(self, count: int, length: int, seed: int) -> Tensor:
        # Tokenizers put special tokens and bytes first, and then the others by falling frequency.
        vocabulary = self.model.config.get_text_config().vocab_size
        common = vocabulary // 100, max(vocabulary // 10, min(vocabulary, 32))
        shape = count, min(length, longest_input(self.model, self.tokenizer))
        return torch.randint(*common, shape, generator=random_source(seed), device="cpu")

    def sample(self, count: int, length: int, seed: int, progress: bool) -> Tensor:
        with wrap_errors("The model could not sample its own text", "Pass `data`."), quiet():
            starts = self._starts(self.draft(count, length, seed))
            draws = torch.rand(starts.shape, generator=random_source(seed + 1), device="cpu")
            parts = starts.split(_WINDOWS_AT_ONCE), draws.split(_WINDOWS_AT_ONCE)
            steps = track(range(len(parts[0]) * (starts.shape[1] - 1)), "Sampling text", progress)
            windows = [self._complete(*part, steps) for part in zip(*parts, strict=True)]
            next(steps, None)
        return torch.cat(windows)

    def _starts(self, draft: Tensor) -> Tensor:
        """Return windows of the shape of `draft`, which are `_FREE` after their first tokens."""
        starts = torch.full_like(draft, _FREE)
        first = first_tokens(self.tokenizer) if self.tokenizer else []
        starts[:, : len(first)] = draft.new_tensor(first)
        starts[:, len(first)] = draft[:, 0]
        if 0 < len(chat := self._chat_opening()) <= draft.shape[1] // 2:
            starts[1::2] = _FREE
            starts[1::2, : len(chat)] = draft.new_tensor(chat)
        return starts

    def _chat_opening(self) -> list[int]:
        if not (self.tokenizer and self.tokenizer.chat_template):
            return []
        turns = [{"role": "user", "content": _USERS_WORDS}]
        text = self.tokenizer.apply_chat_template(turns, tokenize=False)
        # A space before a word is a part of that word's token.
        opening = text.partition(_USERS_WORDS)[0].rstrip(" ")
        return self.tokenizer.encode(opening, add_special_tokens=False)

    def _complete(self, starts: Tensor, draws: Tensor, steps: Iterator[int]) -> Tensor:
        """Fill the free places of `starts`. Each has a number from 0 to 1 among the `draws`."""
        from transformers import GenerationConfig, LogitsProcessorList

        model = self.model
        starts, draws = starts.to(device_of(model)), draws.to(device_of(model))

        def choose(tokens: Tensor, logits: Tensor) -> Tensor:
            """Leave greedy decoding only the token that is given or drawn."""
            next(steps)
            place, totals = tokens.shape[1], logits.float().softmax(1).cumsum(1)
            drawn = torch.searchsorted(totals, draws[:, place, None] * totals[:, -1:])
            given = starts[:, place, None]
            chosen = given.where(given != _FREE, drawn.clamp(max=logits.shape[1] - 1))
            return torch.full_like(logits, -math.inf).scatter_(1, chosen, 0)

        with trial_mode(model), _QueriesTogether(), ExitStack() as undo:
            # The model's own settings would add penalties, and stop at the end of a text.
            undo.callback(setattr, model, "generation_config", model.generation_config)
            model.generation_config = GenerationConfig(max_length=starts.shape[1], use_cache=True)
            first, processors = starts[:, :1], LogitsProcessorList([choose])
            mask = torch.ones_like(first)
            return model.generate(first, attention_mask=mask, logits_processor=processors).cpu()


class _QueriesTogether(TorchFunctionMode):
    """Gives attention the heads that share their keys as the rows of one head.

    For one new token that is the same sum, and in bfloat16 on a CPU it is four times as fast.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.scaled_dot_product_attention and kwargs.get("enable_gqa") and len(args) == 3:
            queries, keys, values = args
            if queries.shape[2] == 1 and kwargs.get("attn_mask") is None:
                rows = queries.reshape(*keys.shape[:2], -1, queries.shape[3])
                return func(rows, keys, values, **kwargs).reshape(*queries.shape[:3], -1)
        return func(*args, **kwargs)
