"""A saved model's answers for new rows, pictures, texts or recordings."""

import os
from dataclasses import fields
from typing import Any

import torch
from numpy.typing import NDArray
from torch import nn

from wlra_compress.errors import Error, check_choice, warn
from wlra_compress.hosts.transformers.models import input_kind, load_tokenizer
from wlra_compress.layers.dtypes import cast_for_work
from wlra_compress.storage.transaction import reading
from wlra_compress.tasks.options import InputOptions
from wlra_compress.tasks.predicting.answers import Answers
from wlra_compress.tasks.predicting.arrays import answer_arrays
from wlra_compress.tasks.predicting.speech import answer_speech
from wlra_compress.tasks.predicting.texts import answer_texts
from wlra_compress.tasks.readers.models import NamedModel
from wlra_compress.tasks.settings import Settings


def predict(
    folder: str | os.PathLike[str],
    data: Any,
    *,
    model: nn.Module | str | None = None,
    raw: bool = False,
    **options: Any,
) -> dict[str, NDArray[Any]]:
    """Preprocess `data` as the saved model's training data was, and return columns of answers.

    They are `prediction`, in class names or the target's units, and `probability_NAME` for each
    class. A tagger predicts a list of entities, and a model of speech a transcript. An encoder
    gives `embedding`, of (rows, size). `frame.assign(**columns)` joins them to a frame. An unseen
    category or a missing number gives a warning.

    Args:
        folder: The folder that `wlra run` or `wlra compress` saved the model in.
        data: The path of a file or of a folder of pictures or sound files. Or a frame, records,
            columns by name, an array, or a list of texts, of pairs of texts, of pictures or paths.
        model: The uncompressed architecture, if `load` needs it.
        raw: Return the model's outputs as they are, under `output`.
        options: The flags of `wlra predict`, such as `device`, `batch_size` or `text_columns`.
    """
    if not isinstance(folder, str | os.PathLike):
        raise Error(f"The folder is a {type(folder).__name__}. Pass the path of a saved model.")
    for name in options:
        check_choice("option", name, [*(each.name for each in fields(InputOptions)), "length"])
    source = NamedModel(os.fspath(folder), model, options.pop("length", None))
    found = answer(source, data, Settings.checked({"dataset": "", **options}), raw)
    for warning in found.warnings:
        warn(warning)
    return found.columns


def answer(source: NamedModel, data: Any, settings: Settings, raw: bool) -> Answers:
    with reading(source.path):
        loaded = source.open(settings.activation)
        takes_text = input_kind(loaded.model) == "text"
        tokenizer = load_tokenizer(source.name) if takes_text else None
    cast_for_work(loaded.model.to(settings.device).eval(), settings.dtype, settings.device)
    with torch.no_grad():
        if takes_text:
            return answer_texts(loaded, tokenizer, data, source.length, settings, raw)
        if input_kind(loaded.model) == "speech" and loaded.processor:
            return answer_speech(loaded, data, raw)
        return answer_arrays(loaded, data, settings, raw)
