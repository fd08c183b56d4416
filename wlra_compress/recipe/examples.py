"""Labelled examples in memory, and their splits."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.errors import Error

# For data that comes with no test split of its own.
TEST_SHARE = 0.2


class Examples(NamedTuple):
    """`inputs` is (n, features) in float32, and `labels` is (n,) in int64."""

    inputs: Tensor
    labels: Tensor

    def take(self, rows: Tensor | slice) -> "Examples":
        return Examples(self.inputs[rows], self.labels[rows])

    def split(self, share: float) -> tuple["Examples", "Examples"]:
        """Return the rest and a random `share` of the examples, the same in every call."""
        rest, held_out = split_rows(len(self.labels), share)
        return self.take(rest), self.take(held_out)


@dataclass(frozen=True)
class Dataset:
    """Two splits. `shape` is that of one example before it was flattened."""

    train: Examples
    test: Examples
    shape: tuple[int, ...]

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
