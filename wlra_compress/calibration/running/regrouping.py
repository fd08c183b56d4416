"""Puts texts of like length in one batch, since padding costs a pass as much as tokens do."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.calibration.running.outputs import predictions, widened
from wlra_compress.calibration.running.trees import tensors_in
from wlra_compress.errors import Error
from wlra_compress.lowrank.precision import random_source

_WINDOW = 64
"""The batches whose examples are sorted together."""
_TOLERANCE = 0.02


def text_lengths(batch: Batch) -> Tensor | None:
    """Return the length of each example, if `batch` is only texts that are padded on the right."""
    if len(batch.masks) != 1 or batch.dim:
        return None
    (mask,) = batch.masks.values()
    plain = all(isinstance(value, Tensor | bool | None) for value in batch.named.values())
    aligned = all(tensor.shape in (mask.shape, mask.shape[:1]) for tensor in _tensors(batch))
    plain = plain and isinstance(batch.target, Tensor | None)
    on_the_right = mask[:, 0].all() and (mask[:, :-1] >= mask[:, 1:]).all()
    return mask.sum(1).cpu() if plain and aligned and on_the_right else None


def regrouped(batches: Iterable[Batch], model: nn.Module) -> Iterator[Batch]:
    """Yield the same examples with less padding, in batches no larger than the largest one given.

    Batches stay as they are unless a trial shows that `model` gives an example the same outputs
    without its padding and without the other examples.
    """
    stream = iter(batches)
    while window := list(islice(stream, _WINDOW)):
        yield from _by_length(window, model) or window


def _by_length(window: list[Batch], model: nn.Module) -> list[Batch] | None:
    lengths = [found for batch in window if (found := text_lengths(batch)) is not None]
    if len(lengths) < len(window) or any(_layout(b) != _layout(window[0]) for b in window):
        return None
    examples = [
        (length, [t[row, :length] if t.ndim == 2 else t[row] for t in tensors])
        for tensors, own in zip(map(_tensors, window), lengths, strict=True)
        for row, length in enumerate(own.tolist())
    ]
    trial, own = max(zip(window, lengths, strict=True), key=lambda p: p[1].max() - p[1].min())
    if own.max() == own.min() or not _ignores_padding(model, trial, row := int(own.argmin())):
        return None

    room = max(len(each) * int(each.max()) for each in lengths)
    pads, made = [t[row].flatten()[-1].item() for t in _tensors(trial)], []
    examples.sort(key=lambda example: -example[0])
    while examples:
        count = room // examples[0][0]
        columns = zip(*(tensors for _, tensors in examples[:count]), strict=True)
        made.append(_with(trial, map(_stacked, columns, pads)))
        del examples[:count]
    # Distillation should not meet the lengths in order.
    order = torch.randperm(len(made), generator=random_source(0), device="cpu")
    return [made[place] for place in order]


def _ignores_padding(model: nn.Module, batch: Batch, row: int) -> bool:
    (mask,) = batch.masks.values()
    cut = slice(row, row + 1), slice(int(mask[row].sum()))
    alone = batch.map(lambda tensor: tensor[cut[: tensor.ndim]])
    with suppress(Error, RuntimeError, LookupError), trial_mode(model):
        whole, part = (predictions(each.run_on_copy(model)) for each in (batch, alone))
        for name, found in part.items():
            expected = widened(whole[name][(cut[0], *map(slice, found.shape[1:]))])
            if not (expected - found).norm() <= _TOLERANCE * expected.norm():
                return False
        return True
    return False


def _tensors(batch: Batch) -> list[Tensor]:
    return tensors_in((batch.args, batch.kwargs, batch.target))


def _with(batch: Batch, tensors: Iterator[Tensor]) -> Batch:
    return batch.map(lambda _: next(tensors))


def _layout(batch: Batch) -> object:
    flags = [(key, torch.is_tensor(value) or value) for key, value in batch.named.items()]
    return flags, [(tensor.ndim, tensor.dtype) for tensor in _tensors(batch)]


def _stacked(rows: tuple[Tensor, ...], pad: float) -> Tensor:
    if not rows[0].ndim:
        return torch.stack(rows)
    return nn.utils.rnn.pad_sequence(list(rows), batch_first=True, padding_value=pad)
