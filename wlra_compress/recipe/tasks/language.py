"""A Hugging Face model, and text brought to the form that its kind takes."""

import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.progress import track
from wlra_compress.recipe.dtypes import Dtypes
from wlra_compress.recipe.examples import TEST_SHARE, shuffled_rows
from wlra_compress.recipe.settings import Settings
from wlra_compress.recipe.tasks.lines import Batch, Lines
from wlra_compress.recipe.tasks.task import VALIDATION_SHARE, Metric, Split, Task
from wlra_compress.recipe.tasks.texts import Text

LENGTH = 256
WINDOWS, WINDOWS_IN_A_BATCH = 64, 4
LINES, LINES_IN_A_BATCH = 1000, 16


def language_task(
    model: Any, tokenizer: Any, text: Text, length: int | None, settings: Settings
) -> Task:
    """Cut `text` into windows for a causal language model, and into lines for any other."""
    length = _checked_length(model, tokenizer, length)
    dtypes = Dtypes(model, settings.dtype, settings.device)
    metric: Metric
    if model.can_generate() and not model.config.is_encoder_decoder:
        windows = _windows(tokenizer, text.running, length)
        splits = _Splits(len(windows), "windows of tokens", WINDOWS, WINDOWS_IN_A_BATCH, settings)
        metric = "perplexity"

        def encode(numbers: list[int]) -> Batch:
            return {"input_ids": windows[numbers], "labels": windows[numbers]}
    else:
        lines = Lines(model, tokenizer, text.rows, length, Path(settings.dataset))
        splits = _Splits(len(text.rows), "lines", LINES, LINES_IN_A_BATCH, settings)
        metric, encode = lines.metric, lines.encode

    def batches(split: Split) -> list[Batch]:
        return [encode(rows) for rows in track(splits.rows(split), "Preparing text", show=True)]

    chance = 1 / model.config.num_labels if metric == "accuracy" else 0.0
    return Task(model, batches, metric, dtypes, chance, tokenizer)


class _Splits:
    """Runs of neighbouring examples, so that no passage is in both training and test."""

    def __init__(self, count: int, unit: str, most: int, size: int, settings: Settings) -> None:
        self._count, self._unit, self._settings = count, unit, settings
        self._most, self._size = settings.examples or most, settings.batch_size or size

    def rows(self, split: Split) -> list[list[int]]:
        """Return the batches of a split, as evenly spaced example numbers."""
        span = self._span(split)
        if not span:
            raise Error(
                f"{self._settings.dataset} gives {self._count} {self._unit}, too few to hold any"
                " out. Pass more text."
            )
        everything = split == "all" and self._settings.examples is None
        count = len(span) if everything else min(self._most, len(span))
        rows = span.start + torch.arange(count) * len(span) // count
        if split == "tuning":
            rows = rows[shuffled_rows(count, self._settings.seed)]
        return [batch.tolist() for batch in rows.split(self._size)]

    def _span(self, split: Split) -> range:
        test = validation = self._count - max(1, int(self._count * TEST_SHARE))
        if self._settings.max_drop is not None:
            validation -= max(1, int(test * VALIDATION_SHARE))
        spans = {
            "all": range(self._count),
            "test": range(test, self._count),
            "validation": range(validation, test),
        }
        return spans.get(split, range(validation))


def _windows(tokenizer: Any, text: str, length: int) -> Tensor:
    # A tokenizer takes a hundred times the size of its input in memory, so it gets pieces.
    pieces = re.findall(r"(?s).{1,100000}\S{0,100}", text)
    tokens = torch.cat(
        [
            torch.tensor(tokenizer.encode(piece, add_special_tokens=False, verbose=False)).long()
            for piece in track(pieces, "Tokenizing", show=True)
        ]
    )
    # A model that always saw this token first is far worse without it.
    start = [token for token in tokenizer.encode("a")[:1] if token == tokenizer.bos_token_id]
    if len(tokens) < (step := length - len(start)):
        raise Error(
            f"The text has {len(tokens)} tokens, fewer than one window of {length}."
            " Pass more text, or a lower --length."
        )
    windows = tokens.unfold(0, step, step)
    return torch.cat([windows.new_tensor(start).expand(len(windows), -1), windows], 1)


def _checked_length(model: Any, tokenizer: Any, length: int | None) -> int:
    positions = getattr(model.config, "max_position_embeddings", None) or 0
    most = min(tokenizer.model_max_length, positions if positions > 0 else float("inf"))
    if length is not None and not 2 <= length <= most:
        raise Error(f"--length {length} does not suit this model. Pass from 2 to {most:g} tokens.")
    return int(length or min(LENGTH, most))
