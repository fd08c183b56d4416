"""Makes batches of the rows of a Hugging Face `Dataset`."""

import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from wlra_compress.errors import Error
from wlra_compress.running.batches import IGNORED, LABEL_KEYS, OWN_FORWARD


def is_table(data: object) -> bool:
    return _is_one_of(data, "Dataset", "IterableDataset")


def check_one_split(data: Any) -> None:
    if _is_one_of(data, "DatasetDict", "IterableDatasetDict"):
        raise Error(f"The data has the splits {', '.join(data)}. Pass one, as in data['train'].")


def collate(rows: Sequence[Mapping[str, Any]], wanted: Collection[str] | None) -> dict[str, Any]:
    """Stack each column of numbers, padded at its end. Keep the labels and the `wanted` columns.

    With no `wanted`, all are kept, and those that are no numbers as lists.
    """
    names = [name for name in rows[0] if wanted is None or name in (*wanted, *LABEL_KEYS)]
    if wanted is not None and not set(names) - set(LABEL_KEYS):
        raise Error(
            f"The model takes none of the columns {', '.join(rows[0])}. "
            f"Tokenize or preprocess them with data.map, or pass {OWN_FORWARD}"
        )
    batch: dict[str, Any] = {}
    for name in names:
        try:
            parts = [_numbers(row[name]) for row in rows]
        except (RuntimeError, TypeError, ValueError):
            batch[name] = [row[name] for row in rows]
            continue
        if len({part.shape for part in parts}) == 1:
            batch[name] = torch.stack(parts)
            continue
        batch[name] = pad_sequence(parts, True, IGNORED if name in LABEL_KEYS else 0)
        masked = wanted is None or "attention_mask" in wanted
        if masked and name.startswith("input_") and "attention_mask" not in names:
            ones = [part.new_ones(len(part), dtype=torch.long) for part in parts]
            batch["attention_mask"] = pad_sequence(ones, True)
    return batch


def _numbers(value: Any) -> Tensor:
    tensor = torch.as_tensor(value, device="cpu")
    # Arrow's arrays are float64 unless told otherwise.
    return (
        tensor.float() if isinstance(value, np.ndarray) and tensor.is_floating_point() else tensor
    )


def _is_one_of(data: object, *classes: str) -> bool:
    # The data can be of that library only if it is loaded. A user's own module may have its name.
    home = sys.modules.get("datasets")
    return any(isinstance(data, getattr(home, name, ())) for name in classes) and hasattr(
        home, "load_dataset"
    )
