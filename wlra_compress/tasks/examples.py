"""Examples in memory, their splits, and their batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.tasks.preprocessing import Preprocessing

TEST_SHARE = 0.2
"""The share that is set aside from data with no test split of its own."""
BATCH_SIZE = 128


class Examples(NamedTuple):
    """`inputs` is (n, features) in float32.

    `labels` is (n,) classes in int64, or (n, k) targets in float32, with k = 0 if there are none.
    """

    inputs: Tensor
    labels: Tensor

    def take(self, rows: Tensor | slice) -> "Examples":
        return Examples(self.inputs[rows], self.labels[rows])

    def split(self, share: float) -> tuple["Examples", "Examples"]:
        """Return the rest and a random `share` of the examples, the same in every call.

        If that share would lack a class, it is drawn class by class.
        """
        rest, held_out = split_rows(len(self.labels), share)
        labels = self.labels
        if labels.ndim == 1 and len(labels[held_out].unique()) < len(labels.unique()):
            rest, held_out = stratified_rows(self.labels, share)
        return self.take(rest), self.take(held_out)


@dataclass(frozen=True)
class Dataset:
    """A `train` and a `test` split. One example had this `shape` before it was flattened."""

    train: Examples
    test: Examples
    shape: tuple[int, ...]
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    """How the inputs were made from the data, which a saved folder remembers."""
    notes: Sequence[str] = ()
    """How the data was read, such as which column is the label."""

    @property
    def features(self) -> int:
        return self.train.inputs.shape[1]

    @property
    def label_range(self) -> tuple[int, int]:
        lowest, highest = torch.cat([self.train.labels, self.test.labels]).aminmax()
        return int(lowest), int(highest)

    @property
    def classes(self) -> int:
        """The number of classes, whether they are numbered from 0 or from 1."""
        lowest, highest = self.label_range
        return highest if lowest == 1 else highest + 1


def shuffled_rows(count: int, seed: int) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed), device="cpu")


def split_rows(count: int, share: float) -> tuple[Tensor, Tensor]:
    """Split the row numbers below `count` into the rest and a `share`, neither of them empty."""
    if count < 2:
        raise Error("The data has too few examples to hold any out. Pass more data.")
    # No run's seed enters, so that `wlra evaluate` meets the split that `wlra compress` used.
    rows = shuffled_rows(count, seed=0)
    held_out = max(1, int(count * share))
    return rows[held_out:], rows[:held_out]


def stratified_rows(labels: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """Split as `split_rows` does, with that `share` of each class, or of each range of a target.

    If there are few classes, each class with two examples or more is in both parts.
    """
    rest, held_out = split_rows(len(labels), share)
    if not labels.numel():
        return rest, held_out
    rows, count = torch.cat([held_out, rest]), len(held_out)
    ranked, order = labels.reshape(len(labels), -1)[rows, 0].sort(stable=True)
    chosen = torch.zeros(len(rows), dtype=torch.bool)
    chosen[(2 * torch.arange(count) + 1) * len(rows) // (2 * count)] = True
    sizes = ranked.unique_consecutive(return_counts=True)[1].tolist()
    if not labels.is_floating_point() and 2 * len(sizes) <= len(rows):
        for part in chosen.split(sizes):
            # If a class's other examples are all on one side, its first goes to the other.
            if len(part) > 1 and (part[1:] == part[1]).all():
                part[0] = ~part[1]
    held = torch.zeros_like(chosen).index_put_((order,), chosen)
    return rows[~held], rows[held]


def no_labels(count: int) -> Tensor:
    return torch.empty(count, 0)


class Batches:
    """Rows of `tensors`, `size` at a time, without a DataLoader's cost for each example.

    One tensor gives bare tensors, and several give tuples: `Batches(*examples)`. With a `seed`,
    each pass takes a new random order.
    """

    def __init__(self, *tensors: Tensor, size: int = BATCH_SIZE, seed: int | None = None) -> None:
        self._tensors = tensors
        self._size = size
        self._generator = None if seed is None else torch.Generator().manual_seed(seed)

    def __len__(self) -> int:
        return -(-len(self._tensors[0]) // self._size)

    def __iter__(self) -> Iterator[Any]:
        for rows in self._rows():
            batch = tuple(tensor[rows] for tensor in self._tensors)
            yield batch if len(batch) > 1 else batch[0]

    def _rows(self) -> tuple[Tensor | slice, ...]:
        count = len(self._tensors[0])
        if self._generator is None:
            return tuple(slice(start, start + self._size) for start in range(0, count, self._size))
        return torch.randperm(count, generator=self._generator, device="cpu").split(self._size)
