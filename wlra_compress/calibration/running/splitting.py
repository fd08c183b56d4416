"""Sets some examples of a stream of batches apart from the rest."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.calibration.running.outputs import predictions, widened
from wlra_compress.errors import Error

MOST_HELD_OUT = 1000
_WORTHWHILE = ((600, 256), (32, 8))
"""From 600 examples, the aim is to hold out 256, which can give a classifier a verdict. From 32,
it is to hold out 8, which can give one to a model of sequences."""
_RUNS_IN_PLACE = 4
_TOLERANCE = 0.02


@dataclass(frozen=True)
class Split:
    """Holds out one example of each `step`, from `first` on, or else such batches as a whole.

    Its place among them moves on now and then, since classes may take turns in the data.
    """

    first: int
    step: int
    by_example: bool

    @classmethod
    def of(cls, sizes: Sequence[int], by_example: bool, one_in: int) -> "Split":
        """Hold out `one_in` so many examples, evenly spread, and up to about `MOST_HELD_OUT`."""
        units = sum(sizes) if by_example else len(sizes)
        step = min(units, max(one_in, sum(sizes) // MOST_HELD_OUT))
        return cls(step // 2, step, by_example) if step > 1 else cls(units, 1, False)

    @classmethod
    def for_verdict(cls, sizes: Sequence[int], by_example: bool) -> "Split":
        """Hold out an eighth, or more where that would be too few and the data can spare them."""
        total = sum(sizes)
        wanted = next((count for least, count in _WORTHWHILE if total >= least), None)
        return cls.of(sizes, by_example, 8 if wanted is None else min(8, max(4, total // wanted)))

    def turned(self, turns: int) -> "Split":
        """Return another fold of the same cross-validation, or past the last an empty one."""
        first = (self.first + turns) % self.step if turns < self.step else self.step
        return replace(self, first=first)

    def part(self, batches: Iterable[Batch], held_out: bool) -> Iterator[Batch]:
        numbers = count()
        for batch in batches:
            indices = [next(numbers) for _ in range(batch.size if self.by_example else 1)]
            held = map(self._holds_out, indices)
            if places := [place for place, is_held in enumerate(held) if is_held == held_out]:
                yield batch if len(places) == len(indices) else some_of(batch, places)

    def _holds_out(self, index: int) -> bool:
        if self.step <= 1 or self.first >= self.step:
            return False
        run, place = divmod(index, self.step)
        return place == (self.first + run // _RUNS_IN_PLACE) % self.step


@dataclass(frozen=True)
class SplitPart:
    """One side of a `split` of `batches`, which can be read any number of times."""

    split: Split
    batches: Iterable[Batch]
    held_out: bool

    def __iter__(self) -> Iterator[Batch]:
        return self.split.part(self.batches, self.held_out)


def some_of(batch: Batch, places: list[int]) -> Batch:
    """Take the examples at `places` from each tensor that has an axis of the batch's size."""

    def take(tensor: Tensor) -> Tensor:
        axes = (a for a in (batch.dim, 0, 1) if a < tensor.ndim and tensor.shape[a] == batch.size)
        axis = next(axes, None)
        index = torch.tensor(places, device=tensor.device)
        return tensor if axis is None else tensor.index_select(axis, index)

    return batch.map(take)


def is_divisible(batch: Batch, model: nn.Module) -> bool:
    """Tell whether an example that `some_of` takes out gives what it gives in the batch.

    It does not where examples interact, as the nodes of a graph do, or are no rows of tensors.
    """
    if batch.size == 1:
        return True
    # Whatever goes wrong with a part of the batch, whole batches serve.
    with suppress(Error, RuntimeError), trial_mode(model):
        part = some_of(batch, places := [batch.size // 2])
        whole, alone = (predictions(b.run_on_copy(model)) for b in (batch, part))
        pairs = ((whole[name], alone.get(name)) for name in whole if whole[name].ndim)
        return part.size == 1 and all(_is_part(*pair, batch.size, places[0]) for pair in pairs)
    return False


def _is_part(whole: Tensor, part: Tensor | None, size: int, place: int) -> bool:
    if part is None or part.numel() * size != whole.numel():
        return False
    whole, part = (widened(t).nan_to_num(0, 0, 0) for t in (whole, part))
    tolerance = _TOLERANCE * part.norm()
    return any(
        bool((whole.tensor_split(size, axis)[place].flatten() - part.flatten()).norm() <= tolerance)
        for axis in range(min(2, whole.ndim))
        if whole.shape[axis] % size == 0
    )
