"""A Hugging Face model, and text brought to the form that its kind takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.models import class_names
from wlra_compress.hosts.transformers.sampling import Writer
from wlra_compress.hosts.transformers.text import (
    Encoder,
    Kind,
    Tokens,
    checked_length,
    kind_of,
    longest_input,
)
from wlra_compress.layers.dtypes import cast_for_work
from wlra_compress.pipeline.own_text import OwnText
from wlra_compress.progress import track
from wlra_compress.tasks.examples import TEST_SHARE, shuffled_rows, stratified_rows
from wlra_compress.tasks.labels import (
    Classes,
    class_numbers,
    describe_classes,
    missing_labels,
    real_numbers,
)
from wlra_compress.tasks.preprocessing import Preprocessing
from wlra_compress.tasks.readers.chats import check_plain_text, read_chats
from wlra_compress.tasks.readers.models import Loaded
from wlra_compress.tasks.readers.texts import Text, examples_of
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.tabular.column import Column
from wlra_compress.tasks.tabular.columns import NO_LABEL, Columns
from wlra_compress.tasks.tabular.table import Choices
from wlra_compress.tasks.task import VALIDATION_SHARE, SplitName, Task, TaskMetric

LENGTH = 256
WINDOWS, WINDOWS_IN_A_BATCH = 64, 4
LINES, LINES_IN_A_BATCH = 1000, 16


def language_task(
    loaded: Loaded, tokenizer: Any, source: Columns | Text, length: int | None, settings: Settings
) -> Task:
    """Cut text into windows for a causal language model, and into lines for any other."""
    model, known, names = loaded.model, loaded.preprocessing, class_names(loaded.model)
    kind, classes = kind_of(model), Classes(len(names), known.class_names or names)
    choices, chats = settings.choices(), None
    if isinstance(source, Columns):
        chats = read_chats(source, [*(choices.text_columns or ())], tokenizer, kind == "causal")
    text = chats or _examples(kind, source, choices, known, classes)
    check_plain_text(text)
    by_library = loaded.companions if kind in ("other", "sequences") else None
    sentences = by_library.sentences if by_library else None
    if sentences:
        # The library only tokenizes and pools here, so its copy of the weights is freed.
        sentences.library[0].to("meta")
    encoder = Encoder.of(model, tokenizer, length or known.length, sentences, default=LENGTH)
    dtypes, notes = cast_for_work(model, settings.dtype, settings.device), [*text.notes]

    metric, targets = _metric(kind, text, len(names)), None
    if metric in ("accuracy", "r2"):
        assert text.columns and text.label
        missing = missing_labels(text.columns, text.label, classes, choices)
        if metric == "r2":
            values = real_numbers(text.columns, text.label, True, missing)
            by_cell = dict(zip(text.label, values.tolist(), strict=True))
            targets = torch.tensor([by_cell[row.label or ""] for row in text.rows])
        else:
            numbers = class_numbers(text.columns, text.label, classes, missing)
            targets = torch.tensor([numbers[row.label or ""] for row in text.rows])
            notes += describe_classes(numbers, text.label.decimal)
            known = known.updated(class_names=classes.names_for(numbers))
    if kind == "causal":
        windows = encoder.windows(text.running)
        size = settings.batch_size or WINDOWS_IN_A_BATCH
        splits = Splits(len(windows), "windows of tokens", WINDOWS, size, settings)
    else:
        size = (settings.batch_size or LINES_IN_A_BATCH) if encoder.pads else 1
        splits = Splits(len(text.rows), "lines", LINES, size, settings, targets)

    def encode(places: list[int]) -> Tokens:
        if kind == "causal":
            return {"input_ids": windows[places], "labels": windows[places]}
        rows = [text.rows[place] for place in places]
        batch = encoder.tokenize([row.texts for row in rows])
        if kind == "masked":
            batch["labels"] = encoder.mask_(batch, seeds=[row.line for row in rows])
        elif kind == "seq2seq" and text.label:
            batch["labels"] = encoder.target_labels([row.label or "" for row in rows])
        elif kind == "seq2seq":
            batch["labels"] = encoder.generated_labels(batch)
        return batch if targets is None else batch | {"labels": targets[places]}

    def batches(split: SplitName) -> list[Tokens]:
        return [encode(rows) for rows in track(splits.rows(split), "Preparing text", show=True)]

    columns, label = [column.name for column in text.taken], text.label and text.label.name
    known = known.updated(length=encoder.length, text_columns=columns, label_column=label)
    chance = 1 / len(names) if metric == "accuracy" else 0.0
    return Task(model, batches, metric, dtypes, chance, tokenizer, known, notes)


def own_text_task(loaded: Loaded, tokenizer: Any, length: int | None, settings: Settings) -> Task:
    """Let a causal language model sample its windows, when they are first needed."""
    model, writer = loaded.model, Writer(loaded.model, tokenizer)
    dtypes, text = cast_for_work(model, settings.dtype, settings.device), own_text(length, settings)
    most = longest_input(model, tokenizer)
    length = min(text.length, most) if length is None else checked_length(length, most)
    # Fewer examples must not leave too few for a verdict.
    count = round(max(text.windows, OwnText.windows) / (1 - TEST_SHARE))
    splits = Splits(count, "windows of tokens", OwnText.windows, text.batch_size, settings)
    windows = cache(partial(writer.sample, count, length, settings.seed, progress=True))

    def batches(split: SplitName) -> list[Tokens]:
        return [batch for rows in splits.rows(split) for batch in text.batches(windows()[rows])]

    known = loaded.preprocessing.updated(length=length)
    notes = [f"{text.windows} windows of {length} tokens calibrate, from the seed {settings.seed}."]
    return Task(model, batches, "perplexity", dtypes, 0.0, tokenizer, known, notes)


def own_text(length: int | None, settings: Settings) -> OwnText:
    """Read from the flags how much of its own text calibrates a model."""
    given = {"windows": settings.examples, "length": length, "batch_size": settings.batch_size}
    return OwnText(**{name: value for name, value in given.items() if value is not None})


def _metric(kind: Kind, text: Text, classes: int) -> TaskMetric:
    if kind in ("causal", "masked", "seq2seq"):
        return "agreement" if kind == "seq2seq" and not text.label else "perplexity"
    if kind == "sequences" and text.label:
        return "r2" if classes == 1 else "accuracy"
    return "agreement" if kind != "other" and classes > 1 else "fidelity"


def _examples(
    kind: Kind, source: Columns | Text, choices: Choices, known: Preprocessing, classes: Classes
) -> Text:
    """Pick the columns that this kind of model uses: the saved ones, if the table has them."""
    if isinstance(source, Columns):
        if known.text_columns and all(map(source.find, known.text_columns)):
            choices = replace(choices, text_columns=choices.text_columns or known.text_columns)
        if known.label_column and source.find(known.label_column):
            choices = replace(choices, label_column=choices.label_column or known.label_column)
    if kind not in ("sequences", "seq2seq"):
        choices = replace(choices, label_column=choices.label_column or NO_LABEL)

    def may_label(column: Column) -> bool:
        if kind == "seq2seq":
            return column.is_prose
        if classes.count == 1:
            return column.numeric and (column.is_label or column.name.lower() == "score")
        return classes.fit(column)

    return examples_of(source, choices, may_label, classes)


@dataclass(frozen=True)
class Splits:
    """The example numbers of each split. With labels as `strata`, they are drawn class by class.

    Without, a split is one contiguous run, so that no passage is in both training and test.
    """

    count: int
    unit: str
    most: int
    batch_size: int
    settings: Settings
    strata: Tensor | None = None

    def rows(self, split: SplitName) -> list[list[int]]:
        """Return the batches of a split, as evenly spaced example numbers."""
        if split == "example":
            return self.rows("calibration")[:1]
        span, settings = self._span(split), self.settings
        everything = split == "all" and settings.examples is None
        most = settings.examples or self.most
        # Fewer examples make the work quicker, and must not make its measure rougher.
        most = max(most, self.most) if split in ("validation", "test") else most
        count = len(span) if everything else min(most, len(span))
        rows = span[torch.arange(count) * len(span) // count]
        if split == "tuning":
            rows = rows[shuffled_rows(count, settings.seed)]
        return [batch.tolist() for batch in rows.split(self.batch_size)]

    def _span(self, split: SplitName) -> Tensor:
        rows = torch.arange(self.count)
        if split == "all":
            return rows
        train, test = self._divided(rows, TEST_SHARE)
        if split == "test":
            return test
        if self.settings.max_drop is None:
            return train
        train, validation = self._divided(train, VALIDATION_SHARE)
        return validation if split == "validation" else train

    def _divided(self, rows: Tensor, share: float) -> Sequence[Tensor]:
        if len(rows) < 2:
            raise Error(
                f"{self.settings.dataset} gives {self.count} {self.unit}, too few to hold any"
                " out. Pass more."
            )
        if self.strata is None:
            return rows.tensor_split([len(rows) - max(1, int(len(rows) * share))])
        parts = (rows[part] for part in stratified_rows(self.strata[rows], share))
        # In the order of their classes, evenly spaced rows are stratified too.
        return [part[self.strata[part].argsort(stable=True)] for part in parts]
