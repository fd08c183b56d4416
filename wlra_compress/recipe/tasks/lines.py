"""Lines of text as batches, for every kind of Hugging Face model but a causal one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.recipe.examples import shuffled_rows
from wlra_compress.recipe.labels import Classes, class_numbers, describe_classes, real_numbers
from wlra_compress.recipe.tasks.task import Metric
from wlra_compress.recipe.tasks.texts import Row, Text
from wlra_compress.running.batches import IGNORED

Batch = dict[str, Tensor]

_MASKED_SHARE = 0.15
_GENERATED_TOKENS = 64


class Lines:
    """Encodes rows of text, with the labels that the kind of model calls for."""

    def __init__(
        self, model: Any, tokenizer: Any, text: Text, length: int, classes: Classes
    ) -> None:
        rows, self.notes, self.class_names = text.rows, list[str](), [*classes.names]
        self.strata: Tensor | None = None
        """Each row's class or real target."""
        self._model, self._tokenizer, self._rows, self._length = model, tokenizer, rows, length
        self._labels: Callable[[Batch, Sequence[Row]], Tensor] | None = None
        self.metric: Metric = "fidelity"
        kind, labelled = type(model).__name__, rows[0].label is not None
        if model.can_generate():
            self._labels = self._target_tokens if labelled else self._generated_tokens
            self.metric = "perplexity" if labelled else "agreement"
        elif kind.endswith("MaskedLM"):
            self._labels, self.metric = self._mask_tokens, "perplexity"
        elif kind.endswith("SequenceClassification") and text.columns and text.label:
            if model.config.num_labels == 1:
                self.strata, self.metric = (
                    torch.tensor(real_numbers(text.columns, text.label)),
                    "r2",
                )
                return
            numbers = class_numbers(text.columns, text.label, classes)
            self.strata, self.metric = (
                torch.tensor([numbers[c] for c in text.label.cells]),
                "accuracy",
            )
            self.notes = describe_classes(numbers, text.label.decimal)
            self.class_names = classes.names_for(numbers)
        elif kind.endswith(("Classification", "QuestionAnswering")) and model.config.num_labels > 1:
            self.metric = "agreement"

    def encode(self, numbers: list[int]) -> Batch:
        rows = [self._rows[number] for number in numbers]
        batch = self._tokenize(*map(list, zip(*(row.texts for row in rows), strict=True)))
        if self._labels is not None:
            batch["labels"] = self._labels(batch, rows)
        elif self.strata is not None:
            batch["labels"] = self.strata[numbers]
        return batch

    def _tokenize(self, *texts: list[str], **targets: list[str]) -> Batch:
        padding = len((*texts, *targets.values())[0]) > 1
        if padding and self._tokenizer.pad_token is None:
            raise Error("The tokenizer has no padding token. Pass --batch-size 1.")
        options = {"truncation": True, "max_length": self._length, "return_tensors": "pt"}
        return dict(self._tokenizer(*texts, **targets, padding=padding, **options))

    def _target_tokens(self, _: Batch, rows: Sequence[Row]) -> Tensor:
        targets = self._tokenize(text_target=[row.label or "" for row in rows])
        return targets["input_ids"].masked_fill(targets["attention_mask"] == 0, IGNORED)

    def _generated_tokens(self, batch: Batch, _: Sequence[Row]) -> Tensor:
        """The decoder needs inputs, and the dense model's own answers are the likeliest."""
        inputs = {key: value.to(self._model.device) for key, value in batch.items()}
        most = min(_GENERATED_TOKENS, self._length - 1)
        answers = self._model.generate(
            **inputs, do_sample=False, num_beams=1, min_length=0, max_length=most + 1
        )
        tokens = answers[:, 1:].cpu()
        ends = self._model.generation_config.eos_token_id
        is_end = torch.isin(tokens, torch.tensor([] if ends is None else ends)).long()
        return tokens.masked_fill(is_end.cumsum(1) > is_end, IGNORED)

    def _mask_tokens(self, batch: Batch, rows: Sequence[Row]) -> Tensor:
        tokens = batch["input_ids"]
        is_word = ~torch.isin(tokens, torch.tensor(self._tokenizer.all_special_ids))
        hidden = torch.zeros_like(is_word)
        for index, row in enumerate(rows):
            words = is_word[index].nonzero()[:, 0]
            count = max(1, round(_MASKED_SHARE * len(words)))
            hidden[index, words[shuffled_rows(len(words), seed=row.line)[:count]]] = True
        batch["input_ids"] = tokens.masked_fill(hidden, self._tokenizer.mask_token_id)
        return tokens.masked_fill(~hidden, IGNORED)
