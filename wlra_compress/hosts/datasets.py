"""Makes batches of the rows of a Hugging Face `Dataset`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from datasets.arrow_dataset import Dataset
from datasets.dataset_dict import DatasetDict, IterableDatasetDict
from datasets.iterable_dataset import IterableDataset
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from wlra_compress import extensions
from wlra_compress.calibration.running.batches import IGNORED, LABEL_KEYS, OWN_FORWARD
from wlra_compress.errors import Error


def _collator(data: Any) -> Callable[..., Any] | None:
    if isinstance(data, DatasetDict | IterableDatasetDict):
        raise Error(f"The data has the splits {', '.join(data)}. Pass one, as in data['train'].")
    return collate if isinstance(data, Dataset | IterableDataset) else None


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
    wide = isinstance(value, np.ndarray) and tensor.is_floating_point()
    return tensor.float() if wide else tensor


extensions.COLLATORS.append(_collator)
