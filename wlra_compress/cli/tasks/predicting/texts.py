"""Answers of a Hugging Face model of text: classes, numbers, embeddings or more text."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wlra_compress.cli.readers.models import Loaded
from wlra_compress.cli.readers.texts import Text, read_source
from wlra_compress.cli.settings import Settings
from wlra_compress.cli.tasks.language import LINES_IN_A_BATCH, encoder_for
from wlra_compress.cli.tasks.predicting import answers
from wlra_compress.cli.tasks.predicting.answers import Answers
from wlra_compress.cli.tasks.predicting.given import as_given, table_of, unknown_form
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.models import class_names
from wlra_compress.hosts.transformers.text import Encoder, kind_of
from wlra_compress.progress import track
from wlra_compress.recipe.datasets import is_table_or_text
from wlra_compress.recipe.tabular.column import Column, listed
from wlra_compress.recipe.tabular.columns import Columns
from wlra_compress.running.outputs import prediction


def answer_texts(
    loaded: Loaded, tokenizer: Any, data: Any, length: int | None, settings: Settings, raw: bool
) -> Answers:
    model, known, kind = loaded.model, loaded.preprocessing, kind_of(loaded.model)
    pooling = loaded.companions.pooling()[0] if loaded.companions and kind == "other" else None
    if not (pooling or kind in ("sequences", "causal", "seq2seq")):
        raise Error(
            f"A {type(model).__name__} answers for each token, and not for each row. Open it with "
            "transformers.pipeline, after importing wlra_compress. A sentence encoder needs "
            "sentence-transformers to be installed."
        )
    table, taken = _texts(data, known.text_columns, settings)
    if kind == "sequences" and known.text_columns and len(taken) != len(known.text_columns):
        raise Error(
            f"The model was made for the text in {', '.join(map(repr, known.text_columns))}, and "
            f"{table.path} has {listed(taken)}. Pass as many columns."
        )
    encoder = encoder_for(model, tokenizer, length or known.length)
    rows = list(zip(*(column.cells for column in taken), strict=True))
    notes, doubts = [f"Text: {listed(taken)}.", *table.notes], list[str]()
    if cut := sum(map(encoder.cuts, rows)):
        doubts.append(f"{cut:,} of the texts are cut to the length of {encoder.length} tokens.")
    if kind in ("causal", "seq2seq"):
        if raw:
            raise Error("`raw` is for models that give numbers, and this one writes. Leave it out.")
        replies = [encoder.reply("\n".join(row)) for row in track(rows, "Writing", show=True)]
        return Answers(table, {"prediction": np.array(replies, object)}, notes, doubts)
    if pooling:
        model.register_forward_hook(pooling, with_kwargs=True)
    size = 1 if tokenizer.pad_token is None else settings.batch_size or LINES_IN_A_BATCH
    outputs = answers.check_finite(_outputs(encoder, rows, size), table)
    names, problem = known.class_names or class_names(model), encoder.model.config.problem_type
    if raw or pooling:
        columns = {"output" if raw else "embedding": outputs.numpy()}
    elif outputs.shape[1] == 1 or problem == "regression":
        columns = answers.as_numbers(outputs)
    elif problem == "multi_label_classification":
        columns = answers.as_tags(outputs, names)
    else:
        columns = answers.as_classes(outputs, [name.removeprefix("LABEL_") for name in names])
    return Answers(table, columns, notes, doubts)


def _texts(data: Any, names: Sequence[str], settings: Settings) -> tuple[Columns, list[Column]]:
    """Return the rows, and their columns of text: those of these `names`, if they are there."""
    choices = settings.choices()
    if isinstance(data := as_given(data), Path):
        if not (is_table_or_text(str(data)) and data.is_file()):
            raise Error(f"{str(data)[:200]!r} is no file of text. Pass one, or a list of texts.")
        data = read_source(data, choices, names)
    if isinstance(data, Columns):
        if names and all(map(data.find, names)):
            choices = replace(choices, text_columns=choices.text_columns or names)
        return data, data.texts(choices)
    examples = [row.texts for row in data.rows] if isinstance(data, Text) else data
    rows = [tuple(x) if isinstance(x, tuple | list | np.ndarray) else (x,) for x in examples]
    if {*map(len, rows)} not in ({1}, {2}) or not all(isinstance(x, str) for r in rows for x in r):
        raise unknown_form(data, "texts or pairs of texts")
    table = table_of(dict(zip(("text", "text_pair"), zip(*rows, strict=True), strict=False)))
    return table, table.every


def _outputs(encoder: Encoder, rows: Sequence[tuple[str, ...]], size: int) -> Tensor:
    # Texts of like length need little padding.
    order, parts = torch.tensor([sum(map(len, row)) for row in rows]).argsort(stable=True), []
    for places in track(order.split(size), "Predicting", show=True):
        batch = encoder.tokenize(*map(list, zip(*(rows[place] for place in places), strict=True)))
        output = encoder.model(**{key: t.to(encoder.model.device) for key, t in batch.items()})
        parts.append(prediction(output).cpu())
    return torch.cat(parts)[order.argsort()]
