"""Text as batches for each kind of model: which labels it takes, and how to make them."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from wlra_compress.calibration.running.batches import IGNORED
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.sentences import SentenceModel
from wlra_compress.lowrank.precision import random_source
from wlra_compress.progress import track

Tokens: TypeAlias = dict[str, Tensor]
Kind: TypeAlias = Literal["causal", "seq2seq", "masked", "sequences", "tokens", "other"]
"""A model of "sequences" classifies whole texts, and "tokens" their tokens, spans or choices."""

_MASKED_SHARE = 0.15
_GENERATED_TOKENS = 64
_MOST_TOKENS = 2**20
"""The limit for a model that states none."""
_LONGEST_TOKEN = 200
"""More characters than the tokens of any real text have on average."""


def kind_of(model: Any) -> Kind:
    name = type(model).__name__
    if model.can_generate():
        return "seq2seq" if model.config.is_encoder_decoder else "causal"
    if name.endswith(("MaskedLM", "SequenceClassification")):
        return "masked" if name.endswith("MaskedLM") else "sequences"
    return "tokens" if name.endswith(("Classification", "QuestionAnswering")) else "other"


def longest_input(model: Any, tokenizer: Any) -> int:
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or 0
    embeddings = getattr(model.base_model, "embeddings", None)
    if hasattr(embeddings, "position_embeddings"):
        # RoBERTa and its kin count positions from after the padding token's number.
        positions -= getattr(embeddings, "padding_idx", -1) + 1
    most = tokenizer.model_max_length if tokenizer else _MOST_TOKENS
    return int(min(most, positions if positions > 0 else _MOST_TOKENS))


def checked_length(length: int, most: int) -> int:
    """Refuse a `length` of windows that a model of at `most` so many tokens cannot take."""
    if not 2 <= length <= most:
        raise Error(f"--length {length} does not suit this model. Pass from 2 to {most} tokens.")
    return length


def first_tokens(tokenizer: Any) -> list[int]:
    """Return the token that begins every text, if any. A model is far worse without it."""
    return [token for token in tokenizer.encode("a")[:1] if token == tokenizer.bos_token_id]


@dataclass(frozen=True)
class Encoder:
    """Makes batches of up to `length` tokens an example."""

    model: Any
    tokenizer: Any
    length: int
    sentences: SentenceModel | None = None
    """The model as sentence-transformers opens it. If given, it tokenizes the texts."""

    @classmethod
    def of(
        cls,
        model: Any,
        tokenizer: Any,
        length: int | None,
        sentences: SentenceModel | None = None,
        default: int = _MOST_TOKENS,
    ) -> "Encoder":
        """With no `length`, take the `default` or the model's limit, whichever is less."""
        # A tokenizer keeps the settings of its last call, and the caller's may yet be saved.
        tokenizer = sentences.library.tokenizer if sentences else copy.deepcopy(tokenizer)
        most = longest_input(model, tokenizer)
        if length is not None:
            checked_length(min(length, most) if sentences else length, most)
        length = min(length or default, most)
        if sentences:
            sentences.library.max_seq_length = length
        # Padding on the left shifts the positions. XLNet needs it, as it reads the last column.
        if kind_of(model) != "causal" and getattr(model.config, "summary_type", None) != "last":
            tokenizer.padding_side = "right"
        return cls(model, tokenizer, length, sentences)

    @property
    def pads(self) -> bool:
        """Whether the model can tell padding from text. If not, a batch holds one example."""
        pad = self.tokenizer.pad_token_id
        if pad is None or "attention_mask" not in self.tokenizer.model_input_names:
            return False
        # A decoder that classifies finds the end of a text by its own padding token.
        own = getattr(self.model.config.get_text_config(), "pad_token_id", None)
        return kind_of(self.model) != "sequences" or own == pad

    def windows(self, text: str) -> Tensor:
        """Cut running text into (windows, length) tokens, for a causal model."""
        tokenizer, length = self.tokenizer, self.length
        # A tokenizer takes a hundred times the size of its input in memory, so it gets pieces.
        pieces = re.findall(r"(?s).{1,100000}\S{0,100}", text)
        encode = partial(tokenizer.encode, add_special_tokens=False, verbose=False)
        encoded = map(encode, track(pieces, "Tokenizing", show=True))
        tokens = torch.cat([torch.tensor(piece).long() for piece in encoded])
        start = first_tokens(tokenizer)
        if len(tokens) < (step := length - len(start)):
            raise Error(
                f"The text has {len(tokens)} tokens, fewer than one window of {length}."
                " Pass more text, or a lower --length."
            )
        windows = tokens.unfold(0, step, step)
        return torch.cat([windows.new_tensor(start).expand(len(windows), -1), windows], 1)

    def tokenize(self, rows: Sequence[tuple[str, ...]]) -> Tokens:
        """Make one batch of texts, or of pairs of them."""
        rows = [tuple(map(self._ends, row)) for row in rows]
        if self.sentences:
            return self.sentences.tokenize(rows)
        return self._tokenized(len(rows), *map(list, zip(*rows, strict=True)))

    def _ends(self, text: str) -> str:
        """Drop the middle of a long text, of which only one end is kept as tokens.

        A tokenizer takes a hundred times the size of its input in memory.
        """
        most = _LONGEST_TOKEN * max(self.length, 256)
        return text if len(text) <= 2 * most else text[:most] + text[-most:]

    def _tokenized(self, count: int, *texts: list[str], **targets: list[str]) -> Tokens:
        options = {"truncation": True, "max_length": self.length, "return_tensors": "pt"}
        return dict(self.tokenizer(*texts, **targets, padding=count > 1, **options))

    def cuts(self, texts: Sequence[str]) -> bool:
        """Tell whether a text, or a pair, is too long."""
        texts = [self._ends(text) for text in texts]
        first = self.sentences.prompt + texts[0] if self.sentences else texts[0]
        return len(self.tokenizer.encode(first, *texts[1:], verbose=False)) > self.length

    def reply(self, prompt: str) -> str:
        """Generate an answer if the model chats or translates, and else a continuation.

        The model's generation config applies, except that nothing is sampled.
        """
        model, tokenizer, own = self.model, self.tokenizer, self.model.generation_config
        is_causal, prompt = not model.config.is_encoder_decoder, self._ends(prompt)
        if chats := is_causal and bool(tokenizer.chat_template):
            turns = [{"role": "user", "content": prompt}]
            prompt = tokenizer.apply_chat_template(
                turns, tokenize=False, add_generation_prompt=True
            )
        if not (tokens := tokenizer.encode(prompt, add_special_tokens=not chats, verbose=False)):
            return ""
        wanted = own.max_new_tokens or _GENERATED_TOKENS
        room = longest_input(model, tokenizer)
        if is_causal:
            # What follows depends most on the end.
            kept = room - 1 if len(tokens) < room else room - min(wanted, room // 2)
            tokens = tokens[-min(self.length, kept) :]
        else:
            tokens = tokenizer.encode(prompt, truncation=True, max_length=self.length)
            wanted = own.max_length - 1 if own.max_length and not own.max_new_tokens else wanted
        start, inputs = len(tokens) if is_causal else 1, torch.tensor([tokens], device=model.device)
        most = min(wanted, room - start)
        options = {"do_sample": False, "max_new_tokens": most, "max_length": None}
        pad = tokenizer.eos_token_id if tokenizer.pad_token_id is None else tokenizer.pad_token_id
        mask = torch.ones_like(inputs)
        written = model.generate(
            inputs, attention_mask=mask, pad_token_id=pad, num_return_sequences=1, **options
        )
        return tokenizer.decode(written[0, start:], skip_special_tokens=True).strip()

    def target_labels(self, targets: list[str]) -> Tensor:
        tokens = self._tokenized(len(targets), text_target=list(map(self._ends, targets)))
        return tokens["input_ids"].masked_fill(tokens["attention_mask"] == 0, IGNORED)

    def generated_labels(self, batch: Tokens) -> Tensor:
        """Return the dense model's own answers as labels, since the decoder needs inputs."""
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
