"""Reads a file of texts as a model that takes any classes would."""

from wlra_compress.tasks.labels import Classes
from wlra_compress.tasks.readers.texts import examples_of, read_source
from wlra_compress.tasks.tabular.table import Choices


def read_examples(path, choices=None):
    choices = choices or Choices()
    return examples_of(
        read_source(path, choices), choices, lambda column: column.has_classes, Classes()
    )
