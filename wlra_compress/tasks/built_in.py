"""One batch of built-in text or synthetic speech, for an export that is given no data."""

from pathlib import Path

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.models import input_kind, load_tokenizer
from wlra_compress.hosts.transformers.speech import Recognizer
from wlra_compress.hosts.transformers.text import Encoder, kind_of
from wlra_compress.layers.dtypes import cast_for_work
from wlra_compress.storage.transaction import reading
from wlra_compress.tasks.readers.models import NamedModel
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.sounds import read_sound
from wlra_compress.tasks.task import Task

_ANSWERS = {
    "Why do we have seasons?": "The Earth's axis is tilted by about 23 degrees, so each half of "
    "the planet gets more direct sunlight for a part of the year.",
    "how long to boil an egg": "Lower the eggs into boiling water. Six minutes leave the yolk "
    "runny, and after ten it is firm. Cool them under the tap before peeling.",
    "Was the film any good?": "I hated it! The plot made no sense, the jokes fell flat, and my "
    "friend Maria was asleep long before the end.",
    "Who first reached the South Pole?": "On 14 December 1911, Roald Amundsen of Norway and four "
    "companions got there, five weeks ahead of Robert Scott.",
    "reverse a list in python": "Call items.reverse() to change it in place, or write items[::-1] "
    "for a copy. Both take O(n) time.",
    "Where is my order?": "Thanks for waiting. Parcel #48213 left our warehouse in Leeds on "
    "Monday, and we've refunded the $7.50 for shipping.",
    "Wie komme ich zum Bahnhof?": "Gehen Sie geradeaus bis zur Brücke und dann links. Zu Fuß "
    "dauert es ungefähr zehn Minuten, mit dem Bus nur drei.",
    "Would you stay at this hotel again?": "Absolutely. The rooms were bright and quiet, the "
    "staff could not have been kinder, and breakfast was wonderful.",
}
_SPEECH, _STARTS, _SECONDS = Path(__file__).with_suffix(".opus"), (0, 18), 16
"""In this file, two voices of espeak-ng read some of those texts."""


def built_in_task(source: NamedModel, settings: Settings) -> Task:
    """Load a Hugging Face model of text or speech, with the same batch for each split."""
    with reading(source.path):
        loaded = source.open(settings.activation)
        model, kind = loaded.model.to(settings.device).eval(), input_kind(loaded.model)
        if not (loaded.companions and kind in ("text", "speech")):
            raise Error("The export is checked on one batch of real inputs. Pass some as --data.")
        processor = loaded.processor or load_tokenizer(source.name)
    dtypes = cast_for_work(model, settings.dtype, settings.device)
    if kind == "speech":
        recognizer = Recognizer(model, processor)
        batch = recognizer.batch(
            [read_sound(_SPEECH, recognizer.rate, at, _SECONDS) for at in _STARTS]
        )
    else:
        sentences = (
            loaded.companions.sentences if kind_of(model) in ("other", "sequences") else None
        )
        batch = _texts(Encoder.of(model, processor, source.length, sentences))
    note = f"It is checked on built-in {kind}. To check it on your own, pass --data."
    return Task(
        model, lambda _: [batch], "fidelity", dtypes, notes=[note], companions=loaded.companions
    )


def _texts(encoder: Encoder) -> dict[str, Tensor]:
    """Tokenize the texts. A reranker gets pairs that match, and pairs that do not."""
    kind, questions, answers = kind_of(encoder.model), [*_ANSWERS], [*_ANSWERS.values()]
    rows: list[tuple[str, ...]] = [(f"{q} {a}",) for q, a in _ANSWERS.items()]
    if kind == "sequences" and encoder.model.config.num_labels == 1:
        rows = [*_ANSWERS.items(), *zip(questions, reversed(answers), strict=True)]
    if encoder.pads:
        batch = encoder.tokenize(rows + [(question,) for question in questions if len(rows[0]) < 2])
    else:
        each = [encoder.tokenize([row]) for row in rows]
        least = min(tokens["input_ids"].shape[1] for tokens in each)
        batch = {key: torch.cat([tokens[key][:, :least] for tokens in each]) for key in each[0]}
    return batch | ({"labels": encoder.generated_labels(batch)} if kind == "seq2seq" else {})
