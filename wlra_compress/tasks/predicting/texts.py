"""Answers of a Hugging Face model of text: classes, numbers, embeddings, entities or more text."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wlra_compress.calibration.running.outputs import prediction
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.models import class_names
from wlra_compress.hosts.transformers.text import Encoder, kind_of
from wlra_compress.layers.dtypes import cast_for_work
from wlra_compress.progress import track
from wlra_compress.tasks.datasets import is_table_or_text
from wlra_compress.tasks.language import LINES_IN_A_BATCH
from wlra_compress.tasks.predicting import answers
from wlra_compress.tasks.predicting.answers import Answers
from wlra_compress.tasks.predicting.given import as_given, table_of, unknown_form
from wlra_compress.tasks.readers.models import Loaded
from wlra_compress.tasks.readers.texts import Text, read_source
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.tabular.column import Column, listed
from wlra_compress.tasks.tabular.columns import Columns

TextRows: TypeAlias = list[tuple[str, ...]]


def answer_texts(
    loaded: Loaded, tokenizer: Any, data: Any, length: int | None, settings: Settings, raw: bool
) -> Answers:
    model, known, kind = loaded.model, loaded.preprocessing, kind_of(loaded.model)
    if loaded.companions and loaded.companions.lacks_library:
        raise Error("This model needs its own library. Run: pip install sentence-transformers")
    sentences = loaded.companions.sentences if loaded.companions else None
    tags = type(model).__name__.endswith("TokenClassification")
    if not (sentences or tags or kind in ("sequences", "causal", "seq2seq")):
        raise Error(
            f"A {type(model).__name__} answers for each token, and not for each row. Open it with "
            "transformers.pipeline, after importing wlra_compress."
        )
    table, taken, rows = _texts(data, known.text_columns, settings)
    if kind == "sequences" and known.text_columns and len(taken) != len(known.text_columns):
        raise Error(
            f"The model was made for the text in {', '.join(map(repr, known.text_columns))}, and "
            f"{table.path} has {listed(taken)}. Pass as many columns."
        )
    encoder = Encoder.of(model, tokenizer, length, sentences)
    notes, warnings = [f"Text: {listed(taken)}.", *table.notes], list[str]()
    if tags:
        if raw or len(taken) > 1:
            raise Error("A tagger gives the entities in one of the `text_columns`, and not `raw`.")
        return Answers(table, {"prediction": _entities(encoder, rows)}, notes)
    if cut := sum(map(encoder.cuts, rows)):
        warnings.append(f"{cut:,} of the texts are cut to the length of {encoder.length} tokens.")
    if sentences:
        cast_for_work(sentences.library.to(settings.device), settings.dtype, settings.device)
    elif kind in ("causal", "seq2seq"):
        if raw:
            raise Error("`raw` is for models that give numbers, and this one writes. Leave it out.")
        replies = [encoder.reply("\n".join(row)) for row in track(rows, "Writing", show=True)]
        return Answers(table, {"prediction": np.array(replies, object)}, notes, warnings)
    size = (settings.batch_size or LINES_IN_A_BATCH) if encoder.pads else 1
    outputs = answers.check_finite(_outputs(encoder, rows, table, size, raw), table)
    if raw or (sentences and not sentences.reranks):
        columns = {"output" if raw else "embedding": outputs.numpy()}
    elif sentences and outputs.shape[1] == 1:
        columns = answers.as_numbers(outputs)
    else:
        names = [name.removeprefix("LABEL_") for name in known.class_names or class_names(model)]
        regresses = outputs.shape[1] == 1 and known.label_column is not None
        columns = answers.as_configured(outputs, model, names, regresses)
    return Answers(table, columns, notes, warnings)


def _texts(
    data: Any, names: Sequence[str], settings: Settings
) -> tuple[Columns, list[Column], TextRows]:
    """Return the table, its columns of text (these `names`, if it has them), and their rows."""
    choices = settings.choices()
    if isinstance(data := as_given(data), Path):
        if not (is_table_or_text(str(data)) and data.is_file()):
            raise Error(f"{str(data)[:200]!r} is no file of text. Pass one, or a list of texts.")
        data = read_source(data, choices, names, predicts=True)
    if isinstance(data, Columns):
        if names and all(map(data.find, names)):
            choices = replace(choices, text_columns=choices.text_columns or names)
        taken = data.texts(choices)
        # Texts from Python reach the model as they are, and those of a file with plain spaces.
        cells = [c if isinstance(data.path, Path) else c.as_written() for c in taken]
        return data, taken, list(zip(*cells, strict=True))
    examples = [row.texts for row in data.rows] if isinstance(data, Text) else data
    rows = [tuple(x) if isinstance(x, tuple | list | np.ndarray) else (x,) for x in examples]
    if {*map(len, rows)} not in ({1}, {2}) or not all(isinstance(x, str) for r in rows for x in r):
        raise unknown_form(data, "texts or pairs of texts")
    table = table_of(dict(zip(("text", "text_pair"), zip(*rows, strict=True), strict=False)))
    return table, table.every, rows


def _entities(encoder: Encoder, rows: TextRows) -> NDArray[np.object_]:
    """Return each text's entities, as `pipeline` groups them. Long texts are read in windows."""
    from transformers import pipeline

    model, tokenizer = encoder.model, encoder.tokenizer
    tokenizer.model_max_length = encoder.length
    options = {"aggregation_strategy": "simple", "stride": encoder.length // 4}
    tag = pipeline("token-classification", model, tokenizer=tokenizer, device=model.device)
    found = np.empty(len(rows), object)
    for place, (text,) in enumerate(track(rows, "Tagging", show=True)):
        entities = tag(text, **options) if text.strip() else []
        found[place] = [entity | {"score": float(entity["score"])} for entity in entities]
    return found


def _outputs(encoder: Encoder, rows: TextRows, table: Columns, size: int, raw: bool) -> Tensor:
    """Batch only rows with equally many tokens, since padding changes some models' answers."""
    by_length: dict[int, list[int]] = defaultdict(list)
    for place, row in enumerate(rows):
        by_length[encoder.tokenize([row])["input_ids"].shape[1]].append(place)
    if 0 in by_length:
        raise Error(f"{table.where(by_length[0][0])} has no text. Mend or remove it.")
    batches = [batch for group in by_length.values() for batch in torch.tensor(group).split(size)]
    model, parts = encoder.model, []
    for places in track(batches, "Predicting", show=True):
        texts = [rows[place] for place in places]
        if encoder.sentences:
            output = encoder.sentences.outputs(texts, raw)
        else:
            inputs = {key: t.to(model.device) for key, t in encoder.tokenize(texts).items()}
            output = prediction(model(**inputs))
        parts.append(output.float().cpu())
    return torch.cat(parts)[torch.cat(batches).argsort()]
