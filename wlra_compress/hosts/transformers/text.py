"""Text as batches for each kind of model: which labels it takes, and how to make them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.lowrank.precision import random_source
from wlra_compress.progress import track
from wlra_compress.running.batches import IGNORED

Tokens: TypeAlias = dict[str, Tensor]
Kind: TypeAlias = Literal["causal", "seq2seq", "masked", "sequences", "tokens", "other"]
"""A model of "sequences" classifies whole texts, and "tokens" their tokens, spans or choices."""

_MASKED_SHARE = 0.15
_GENERATED_TOKENS = 64


def kind_of(model: Any) -> Kind:
    name = type(model).__name__
    if model.can_generate():
        return "seq2seq" if model.config.is_encoder_decoder else "causal"
    if name.endswith(("MaskedLM", "SequenceClassification")):
        return "masked" if name.endswith("MaskedLM") else "sequences"
    return "tokens" if name.endswith(("Classification", "QuestionAnswering")) else "other"


def longest_input(model: Any, tokenizer: Any) -> float:
    positions = getattr(model.config, "max_position_embeddings", None) or 0
    return min(tokenizer.model_max_length, positions if positions > 0 else float("inf"))


@dataclass(frozen=True)
class Encoder:
    """Makes batches of up to `length` tokens an example."""

    model: Any
    tokenizer: Any
    length: int

    def windows(self, text: str) -> Tensor:
        """Cut running text into (windows, length) tokens, for a causal model."""
        tokenizer, length = self.tokenizer, self.length
        # A tokenizer takes a hundred times the size of its input in memory, so it gets pieces.
        pieces = re.findall(r"(?s).{1,100000}\S{0,100}", text)
        encode = partial(tokenizer.encode, add_special_tokens=False, verbose=False)
        encoded = map(encode, track(pieces, "Tokenizing", show=True))
        tokens = torch.cat([torch.tensor(piece).long() for piece in encoded])
        # A model that always saw this token first is far worse without it.
        start = [token for token in tokenizer.encode("a")[:1] if token == tokenizer.bos_token_id]
        if len(tokens) < (step := length - len(start)):
            raise Error(
                f"The text has {len(tokens)} tokens, fewer than one window of {length}."
                " Pass more text, or a lower --length."
            )
        windows = tokens.unfold(0, step, step)
        return torch.cat([windows.new_tensor(start).expand(len(windows), -1), windows], 1)

    def tokenize(self, *texts: list[str], **targets: list[str]) -> Tokens:
        padding = len((*texts, *targets.values())[0]) > 1
        if padding and self.tokenizer.pad_token is None:
            raise Error("The tokenizer has no padding token. Pass --batch-size 1.")
        options = {"truncation": True, "max_length": self.length, "return_tensors": "pt"}
        return dict(self.tokenizer(*texts, **targets, padding=padding, **options))

    def cuts(self, texts: Sequence[str]) -> bool:
        """Tell whether a text, or a pair, is too long."""
        return len(self.tokenizer.encode(*texts, verbose=False)) > self.length

    def reply(self, prompt: str) -> str:
        """Generate greedily: an answer if the model chats or translates, and else a sequel."""
        model, tokenizer = self.model, self.tokenizer
        is_causal = not model.config.is_encoder_decoder
        if chats := is_causal and bool(tokenizer.chat_template):
            turns = [{"role": "user", "content": prompt}]
            prompt = tokenizer.apply_chat_template(
                turns, tokenize=False, add_generation_prompt=True
            )
        if not (tokens := tokenizer.encode(prompt, add_special_tokens=not chats, verbose=False)):
            return ""
        room = int(min(longest_input(model, tokenizer), self.length + _GENERATED_TOKENS))
        if is_causal:
            # What follows depends most on the end.
            tokens = tokens[-min(self.length, room - min(_GENERATED_TOKENS, room // 2)) :]
        else:
            tokens = tokenizer.encode(prompt, truncation=True, max_length=self.length)
        start, inputs = len(tokens) if is_causal else 1, torch.tensor([tokens], device=model.device)
        most = min(_GENERATED_TOKENS, room - start)
        greedy = {"do_sample": False, "num_beams": 1, "max_new_tokens": most, "max_length": None}
        pad = tokenizer.eos_token_id if tokenizer.pad_token_id is None else tokenizer.pad_token_id
        mask = torch.ones_like(inputs)
        written = model.generate(inputs, attention_mask=mask, pad_token_id=pad, **greedy)
        return tokenizer.decode(written[0, start:], skip_special_tokens=True).strip()

    def target_labels(self, targets: list[str]) -> Tensor:
        tokens = self.tokenize(text_target=targets)
        return tokens["input_ids"].masked_fill(tokens["attention_mask"] == 0, IGNORED)

    def generated_labels(self, batch: Tokens) -> Tensor:
        """The decoder needs inputs, and the dense model's own answers are the likeliest."""
        if self.model.device.type == "meta":
            raise Error("A streamed model cannot generate answers. Pass a table that has some.")
        inputs = {key: value.to(self.model.device) for key, value in batch.items()}
        most = min(_GENERATED_TOKENS, self.length - 1)
        greedy = {"do_sample": False, "num_beams": 1, "min_length": 0}
        answers = self.model.generate(**inputs, **greedy, max_length=most + 1)
        tokens = answers[:, 1:].cpu()
        ends = self.model.generation_config.eos_token_id
        is_end = torch.isin(tokens, torch.tensor([] if ends is None else ends)).long()
        return tokens.masked_fill(is_end.cumsum(1) > is_end, IGNORED)

    def mask_(self, batch: Tokens, seeds: Sequence[int]) -> Tensor:
        """Hide some words of each example in `batch`, and return them as labels."""
        tokens = batch["input_ids"]
        is_word = ~torch.isin(tokens, torch.tensor(self.tokenizer.all_special_ids))
        hidden = torch.zeros_like(is_word)
        for index, seed in enumerate(seeds):
            words = is_word[index].nonzero()[:, 0]
            order = torch.randperm(len(words), generator=random_source(seed), device="cpu")
            hidden[index, words[order[: max(1, round(_MASKED_SHARE * len(words)))]]] = True
        batch["input_ids"] = tokens.masked_fill(hidden, self.tokenizer.mask_token_id)
        return tokens.masked_fill(~hidden, IGNORED)
