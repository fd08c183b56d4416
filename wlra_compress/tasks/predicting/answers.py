"""A model's outputs in the user's terms: class names, probabilities and targets."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.models import score_activation
from wlra_compress.tasks.tabular.table import Table
from wlra_compress.tasks.tabular.writing import Output, copied

NewColumns: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Answers:
    rows: Table
    """The input's rows, or the names of its files."""
    columns: NewColumns
    notes: Sequence[str] = ()
    """How the data was read, such as which columns were used."""
    warnings: Sequence[str] = ()
    """What may make some answers worse."""


def check_finite(outputs: Tensor, rows: Table) -> Tensor:
    if not (finite := (~outputs.isnan() & ~outputs.isposinf()).all(1)).all():
        where = rows.where(int(finite.byte().argmin()))
        raise Error(f"{where} gives outputs that are not finite. Check the scale of its values.")
    return outputs


def as_classes(scores: Tensor, names: Sequence[str], are_probabilities: bool = False) -> NewColumns:
    """Read (rows, classes) scores, or one score for the second of two classes.

    They are logits, unless they `are_probabilities` already.
    """
    if scores.shape[1] == 1:
        second = scores if are_probabilities else scores.sigmoid()
        shares = torch.cat([1 - second, second], 1)
    else:
        shares = scores if are_probabilities else scores.softmax(1)
    if len(names) != shares.shape[1]:
        names = [str(number) for number in range(shares.shape[1])]
    whole = all(re.fullmatch(r"0|-?[1-9]\d{0,15}", name) for name in names)
    labels = np.array([int(name) for name in names]) if whole else np.array(names, object)
    return {"prediction": labels[shares.argmax(1).numpy()]} | _probabilities(shares, names)


def as_configured(logits: Tensor, model: Any, names: Sequence[str], regresses: bool) -> NewColumns:
    """Read the (rows, labels) outputs of a Hugging Face classifier as its config says.

    `regresses` says that a command has measured it against real targets.
    """
    if logits.shape[1] == 1:
        return as_numbers(score_activation(model, regresses)(logits))
    if regresses or model.config.problem_type == "regression":
        return as_numbers(logits)
    if model.config.problem_type == "multi_label_classification":
        return _as_tags(logits, names)
    return as_classes(logits, names)


def _as_tags(scores: Tensor, names: Sequence[str]) -> NewColumns:
    """Read logits of classes that do not exclude each other."""
    chosen = (", ".join(n for n, on in zip(names, row, strict=True) if on) for row in scores > 0)
    return {"prediction": np.array(list(chosen), object)} | _probabilities(scores.sigmoid(), names)


def as_numbers(outputs: Tensor) -> NewColumns:
    return {"prediction": outputs.squeeze(1).numpy()}


def _probabilities(shares: Tensor, names: Sequence[str]) -> NewColumns:
    counts = Counter(names)
    unique = (name if counts[name] == 1 else f"{name}_{n}" for n, name in enumerate(names))
    return {
        f"probability_{name}": each for name, each in zip(unique, shares.numpy().T, strict=True)
    }


def beside_rows(found: Answers) -> Output:
    """Put the new columns after the old. A vector's entries each get one, and a list is JSON."""
    new: dict[str, Any] = {}
    for name, values in found.columns.items():
        if values.ndim > 1:
            new |= {f"{name}_{place}": part for place, part in enumerate(values.T, start=1)}
        elif isinstance(values[0], list):
            new[name] = np.array([json.dumps(each, ensure_ascii=False) for each in values], object)
        else:
            new[name] = values
    table = found.rows
    names = [f"earlier_{c.name}" if c.name in new else c.name for c in table.every]
    marks = [column.decimal for column in table.every] + [table.decimal or "."] * len(new)
    columns = [*(copied(table, column) for column in table.every), *new.values()]
    return Output([*names, *new], columns, marks, table.delimiter or ",")
