"""A Hugging Face model, and text brought to the form that its kind takes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.progress import track
from wlra_compress.recipe.dtypes import Dtypes
from wlra_compress.recipe.examples import TEST_SHARE, shuffled_rows, stratified_rows
from wlra_compress.recipe.labels import Classes
from wlra_compress.recipe.models import Loaded
from wlra_compress.recipe.models.pretrained import classes_of
from wlra_compress.recipe.preprocessing import Preprocessing
from wlra_compress.recipe.settings import Settings
from wlra_compress.recipe.tabular.columns import NO_LABEL, Choices, Column, Columns
from wlra_compress.recipe.tasks.lines import Batch, Lines
from wlra_compress.recipe.tasks.task import VALIDATION_SHARE, Metric, Split, Task
from wlra_compress.recipe.tasks.texts import Text, examples_of

LENGTH = 256
WINDOWS, WINDOWS_IN_A_BATCH = 64, 4
LINES, LINES_IN_A_BATCH = 1000, 16


def language_task(
    loaded: Loaded, tokenizer: Any, source: Columns | Text, length: int | None, settings: Settings
) -> Task:
    """Cut text into windows for a causal language model, and into lines for any other."""
    model: Any = loaded.model
    known, classes = loaded.preprocessing, classes_of(model)
    classes = replace(classes, names=known.class_names or classes.names)
    text = _examples(model, source, settings.choices(), known, classes)
    length = _checked_length(model, tokenizer, length or known.length)
    dtypes = Dtypes(model, settings.dtype, settings.device)
    metric: Metric
    if model.can_generate() and not model.config.is_encoder_decoder:
        windows = _windows(tokenizer, text.running, length)
        splits = _Splits(len(windows), "windows of tokens", WINDOWS, WINDOWS_IN_A_BATCH, settings)
        metric, notes = "perplexity", text.notes

        def encode(numbers: list[int]) -> Batch:
            return {"input_ids": windows[numbers], "labels": windows[numbers]}
    else:
        lines = Lines(model, tokenizer, text, length, classes)
        splits = _Splits(len(text.rows), "lines", LINES, LINES_IN_A_BATCH, settings, lines.strata)
        metric, encode, notes = lines.metric, lines.encode, text.notes + lines.notes
        known = known.updated(class_names=lines.class_names) if metric == "accuracy" else known

    def batches(split: Split) -> list[Batch]:
        return [encode(rows) for rows in track(splits.rows(split), "Preparing text", show=True)]

    chance = 1 / model.config.num_labels if metric == "accuracy" else 0.0
    names = {
        "text_columns": [c.name for c in text.taken],
        "label_column": text.label and text.label.name,
    }
    known = known.updated(length=length, **names)
    return Task(model, batches, metric, dtypes, chance, tokenizer, known, notes)


def _examples(
    model: Any, source: Columns | Text, choices: Choices, known: Preprocessing, classes: Classes
) -> Text:
    """Pick the columns that this kind of model uses: those of before, if the table has them."""
    classifies = type(model).__name__.endswith("SequenceClassification")
    translates = model.can_generate() and model.config.is_encoder_decoder
    if isinstance(source, Columns):
        if known.text_columns and all(map(source.find, known.text_columns)):
            choices = replace(choices, text_columns=choices.text_columns or known.text_columns)
        if known.label_column and source.find(known.label_column):
            choices = replace(choices, label_column=choices.label_column or known.label_column)
    if not (classifies or translates):
        choices = replace(choices, label_column=choices.label_column or NO_LABEL)

    def may_label(column: Column) -> bool:
        if translates:
            return column.is_prose
        if classes.count == 1:
            return column.numeric and (column.is_label or column.name.lower() == "score")
        return classes.fit(column)

    return examples_of(source, choices, may_label)


@dataclass(frozen=True)
class _Splits:
    """Rows with `strata` are drawn class by class.

    Others are split into runs of neighbours, so that no passage is in both training and test.
    """

    count: int
    unit: str
    most: int
    size: int
    settings: Settings
    strata: Tensor | None = None

    def rows(self, split: Split) -> list[list[int]]:
        """Return the batches of a split, as evenly spaced example numbers."""
        span, settings = self._span(split), self.settings
        everything = split == "all" and settings.examples is None
        count = len(span) if everything else min(settings.examples or self.most, len(span))
        rows = span[torch.arange(count) * len(span) // count]
        if split == "tuning":
            rows = rows[shuffled_rows(count, settings.seed)]
        return [batch.tolist() for batch in rows.split(settings.batch_size or self.size)]

    def _span(self, split: Split) -> Tensor:
        rows = torch.arange(self.count)
        if split == "all":
            return rows
        train, test = self._divided(rows, TEST_SHARE)
        if split == "test" or self.settings.max_drop is None:
            return test if split == "test" else train
        return self._divided(train, VALIDATION_SHARE)[split == "validation"]

    def _divided(self, rows: Tensor, share: float) -> Sequence[Tensor]:
        if len(rows) < 2:
            raise Error(
                f"{self.settings.dataset} gives {self.count} {self.unit}, too few to hold any"
                " out. Pass more text."
            )
        if self.strata is None:
            return rows.tensor_split([len(rows) - max(1, int(len(rows) * share))])
        parts = (rows[part] for part in stratified_rows(self.strata[rows], share))
        # In the order of their classes, evenly spaced rows are stratified too.
        return [part[self.strata[part].argsort(stable=True)] for part in parts]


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
