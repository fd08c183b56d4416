"""Pairing a model with data: arrays, tables and images, or text and speech for Hugging Face's."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.models import input_kind, load_tokenizer
from wlra_compress.hosts.transformers.sampling import writes_text
from wlra_compress.hosts.transformers.text import kind_of
from wlra_compress.layers.site import site_of
from wlra_compress.storage.transaction import reading
from wlra_compress.tasks.datasets import is_table_or_text, read_dataset
from wlra_compress.tasks.labels import Classes, Request
from wlra_compress.tasks.language import language_task, own_text_task
from wlra_compress.tasks.readers.models import Loaded, NamedModel
from wlra_compress.tasks.readers.texts import Text, read_source
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.speech import speech_task
from wlra_compress.tasks.supervised import Supervised, as_pictures
from wlra_compress.tasks.task import Task

_NO_DATA = (
    "This model needs data, as only a causal language model can sample its own. Pass --data with "
    "inputs like those that it will see. Labels are not needed."
)
_WHAT_TO_PASS = {
    "text": "A thousand texts are enough, one on each line of a text file or in a table's column.",
    "images": "A folder of a few hundred pictures is enough.",
    "speech": "A folder with half an hour of recordings is enough, without transcripts.",
    None: "A few thousand rows in a table or an .npz file are enough, or a few hundred pictures "
    "in a folder.",
}


def open_task(
    source: NamedModel, settings: Settings, like: NamedModel | None = None, pooled: bool = True
) -> Task:
    """Load the model onto its device, and check that the data fits it.

    The preprocessing that is saved in the folder `like` overrides the model's own. If
    `pooled`, a sentence encoder gives embeddings.
    """
    path = Path(settings.dataset).expanduser()
    if (is_file := is_table_or_text(settings.dataset)) and not path.is_file():
        raise Error(f"Could not read {path}: there is no such file. Check the path.")
    with reading(source.path):
        loaded = source.open(settings.activation)
        takes_text = input_kind(loaded.model) == "text"
        tokenizer = load_tokenizer(source.name) if takes_text and is_file else None
    loaded.model.to(settings.device if source.skeleton is None else "meta").eval()
    if like is not None:
        pictures, known = loaded.preprocessing.pictures, loaded.preprocessing | like.remembered()
        if pictures and pictures.processor and known.pictures:
            known = known.updated(pictures=known.pictures.through(pictures.processor))
        loaded = replace(loaded, preprocessing=known)
    if not settings.dataset:
        if not writes_text(loaded.model):
            raise Error(f"{_NO_DATA} {_WHAT_TO_PASS[input_kind(loaded.model)]}")
        with suppress(Error):
            tokenizer = load_tokenizer(source.name)
        task = own_text_task(loaded, tokenizer, source.length, settings)
        return replace(task, companions=loaded.companions)
    if not takes_text:
        if source.length is not None:
            raise Error(f"--length counts tokens, and {settings.dataset} is no text. Leave it out.")
        if input_kind(loaded.model) == "speech" and loaded.processor:
            return speech_task(loaded, settings)
        if is_file and path.suffix == ".txt" and _is_prose(path, settings):
            raise Error(
                f"{settings.dataset} is read as text, but {source.name} is no Hugging Face model"
                " for text. Pass a table of features, an .npz file or a folder of images."
            )
        return _supervised_task(loaded, settings)
    if not is_file:
        raise Error(f"{source.name} is a model of text, so pass a text file or a table as --data.")
    if settings.scaling() is not None:
        flag = "--normalize" if settings.normalize else "--mean" if settings.mean else "--std"
        raise Error(f"{flag} scales numbers, and {settings.dataset} is text. Leave it out.")
    text = read_source(path, settings.choices())
    task = language_task(loaded, tokenizer, text, source.length, settings)
    if pooled and loaded.companions and kind_of(task.model) == "other":
        pooling, notes = loaded.companions.pooling()
        task = replace(task, pooling=pooling, notes=[*task.notes, *notes])
        task.pool(task.model)
    return replace(task, companions=loaded.companions)


def _is_prose(path: Path, settings: Settings) -> bool:
    text = read_source(path, settings.choices())
    words = text.running.split()[:200] if isinstance(text, Text) else []
    return 2 * sum(not any(map(str.isdigit, word)) for word in words) > len(words)


def request_for(loaded: Loaded, settings: Settings) -> Request:
    """Describe the inputs and classes that a model of arrays, tables or pictures expects."""
    known = loaded.preprocessing
    sites = [site for module in loaded.model.modules() if (site := site_of(module))]
    first = sites[0].module if sites else None
    is_linear = bool(sites) and sites[0].operation.kind == "linear"
    count = len(known.class_names) or (sites[-1].shape[0] if sites else None)
    return Request(
        settings.choices(),
        known,
        Classes(count, known.class_names, loaded.aliases),
        trained=True,
        width=sites[0].shape[1] if is_linear else None,
        channels=getattr(first, "in_channels", None),
        image_size=settings.image_size,
    )


def _supervised_task(loaded: Loaded, settings: Settings) -> Task:
    known = loaded.preprocessing
    data = read_dataset(settings.dataset, settings.data_dir, request_for(loaded, settings))
    if known.pictures and not data.preprocessing.pictures:
        data = as_pictures(data, known.pictures)
    notes = [*data.notes, *loaded.notes]
    data = replace(data, preprocessing=known | data.preprocessing, notes=notes)
    task = Supervised(loaded.model, data, settings).task()
    return replace(task, processor=loaded.processor, companions=loaded.companions)
