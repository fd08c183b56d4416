"""Pairing a model with data: examples for a classifier, or text for a Hugging Face model."""

from pathlib import Path

from wlra_compress.errors import Error
from wlra_compress.recipe.datasets import READERS, is_npz, load_dataset
from wlra_compress.recipe.models import Source
from wlra_compress.recipe.models.pretrained import load_tokenizer
from wlra_compress.recipe.names import find_name
from wlra_compress.recipe.settings import Settings
from wlra_compress.recipe.tasks.classification import Classification
from wlra_compress.recipe.tasks.language import language_task
from wlra_compress.recipe.tasks.task import Task
from wlra_compress.recipe.tasks.texts import read_examples


def open_task(source: Source, settings: Settings) -> Task:
    """Load the model onto its device, and check that the data fits it."""
    if not is_text(settings.dataset):
        if source.length is not None:
            raise Error(f"--length counts tokens, and {settings.dataset} is no text. Leave it out.")
        model = source.open(settings.activation, hub=False).to(settings.device).eval()
        data = load_dataset(settings.dataset, settings.data_dir)
        return Classification(model, data, settings).task()
    if settings.normalize is not None:
        raise Error(f"--normalize scales numbers, and {settings.dataset} is text. Leave it out.")
    text = read_examples(Path(settings.dataset).expanduser())
    if not source.path.is_file():
        model = source.open(settings.activation, hub=True).to(settings.device).eval()
        if getattr(model, "main_input_name", None) == "input_ids":
            return language_task(model, load_tokenizer(source.name), text, source.length, settings)
    raise Error(
        f"{settings.dataset} is read as text, but {source.name} is not the name or folder of a"
        " Hugging Face model for text. For a classifier, pass a data set's name or an .npz file."
    )


def is_text(dataset: str) -> bool:
    if is_npz(dataset) or find_name(dataset, READERS):
        return False
    path = Path(dataset).expanduser()
    return bool(path.suffix) or path.is_file()
