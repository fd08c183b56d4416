"""Reads data in any of its forms as batches, under the options of every call that takes data."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from wlra_compress import extensions
from wlra_compress.calibration.running.batches import (
    IGNORED,
    LABEL_KEYS,
    NO_BATCHES,
    Batch,
    Data,
    Forward,
)
from wlra_compress.calibration.running.losses import Loss, LossFunction
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.calibration.running.parsing import Parser
from wlra_compress.errors import Error, check_count, wrap_errors
from wlra_compress.options import option

_FOR_THE_LOSS = (*LABEL_KEYS, "start_positions", "end_positions")


@dataclass(frozen=True)
class BatchReader:
    """Reads `data` as batches for `model`, on the model's device."""

    data: Data
    model: nn.Module
    batch_size: int = 128
    batch_dim: int = 0
    shuffle: bool = False
    """Whether to shuffle where the batching is ours."""
    forward: Forward | None = None
    finds_axis: bool = True
    """Whether the model may be run, to find out if its examples are along another axis."""

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_count("batch_dim", self.batch_dim, least=0)
        if self.forward is not None and not callable(self.forward):
            raise Error(f"forward={self.forward!r} cannot be called. Pass forward(model, batch).")
        if isinstance(self.data, str | bytes) or not isinstance(self.data, Iterable | Dataset):
            raise Error(
                f"The data is {type(self.data).__name__}. "
                "Pass a DataLoader, a Dataset or an iterable of batches."
            )
        self._collate()

    def __len__(self) -> int:
        return len(self._source())  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Batch]:
        with wrap_errors("Reading the data failed", "Check that it can be iterated on its own."):
            source = self._source()
            for item in source if source is self.data else _on_cpu(source):
                batch = self._parser.parse(item)
                _check_batched(batch)
                if batch.size:
                    yield batch

    @cached_property
    def _parser(self) -> Parser:
        return Parser(self.model, self.batch_dim, self.forward, self.finds_axis)

    def _collate(self) -> Any:
        return next(filter(None, (find(self.data) for find in extensions.COLLATORS)), None)

    def _source(self) -> Iterable[Any]:
        data: Any = self.data
        collate: Any = None
        if isinstance(data, Mapping):
            return [data]
        # Iterating over these would take single examples for batches.
        if self.batch_dim and (
            isinstance(data, Tensor | np.ndarray) or _is_inputs_and_targets(data)
        ):
            return _cut(data, self.batch_size, self.batch_dim)
        if isinstance(data, Tensor | np.ndarray):
            data = TensorDataset(_as_tensor(data))
        elif _is_inputs_and_targets(data):
            data = TensorDataset(*map(_as_tensor, data))
        elif collate := self._collate():
            collate = partial(collate, wanted=None if self.forward else self._parser.names)
        if not (collate or isinstance(data, Dataset)):
            return data
        if self.forward and isinstance(self.data, Tensor | np.ndarray):
            collate = _bare
        streamed = isinstance(data, IterableDataset if collate else Iterable)
        shuffle = self.shuffle and not streamed
        # BatchNorm cannot train on a last batch of one. Each epoch leaves out another.
        lone = shuffle and len(data) > self.batch_size and len(data) % self.batch_size == 1
        return DataLoader(data, self.batch_size, shuffle, collate_fn=collate, drop_last=lone)


def one_batch(example: Any, model: nn.Module, forward: Forward | None = None) -> Batch:
    """Read `example` as a single batch for `model`, without its labels if the model allows."""
    batch = next(iter(BatchReader([example], model, forward=forward)), None)
    if batch is None:
        raise Error(NO_BATCHES)
    kwargs = {key: value for key, value in batch.kwargs.items() if key not in _FOR_THE_LOSS}
    if len(kwargs) == len(batch.kwargs):
        return batch
    if (labels := batch.token_labels) is not None:
        kwargs |= {} if "decoder_input_ids" in kwargs else _decoder_inputs(model, labels)
    unlabelled = replace(batch, kwargs=kwargs)
    with suppress(Error), trial_mode(model):
        unlabelled.run_on_copy(model)
        return unlabelled
    return batch


def _decoder_inputs(model: nn.Module, labels: Tensor) -> dict[str, Tensor]:
    """Make the inputs that a Hugging Face encoder-decoder would make from its `labels`."""
    config = getattr(model, "config", None)
    if shift := getattr(model, "prepare_decoder_input_ids_from_labels", None):
        return {"decoder_input_ids": shift(labels)}
    start = getattr(config, "decoder_start_token_id", None)
    if start is None or not getattr(config, "is_encoder_decoder", False):
        return {}
    ids = torch.cat([torch.full_like(labels[:, :1], start), labels[:, :-1]], 1)
    padding = getattr(config, "pad_token_id", None) or 0
    return {"decoder_input_ids": ids.masked_fill(ids == IGNORED, padding)}


def _on_cpu(loader: Iterable[Any]) -> Iterator[Any]:
    """Iterate with the CPU as the default device, which a DataLoader's random order needs."""
    if torch.get_default_device().type == "cpu":
        yield from loader
        return
    with torch.device("cpu"):
        items = iter(loader)
    while True:
        with torch.device("cpu"):
            item = next(items, None)
        if item is None:
            return
        yield item


def _as_tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.as_tensor(values, device="cpu")


def _cut(data: Any, size: int, dim: int) -> list[Any]:
    """Make batches along the axis `dim`. A target with no such axis has its examples first."""
    inputs, *targets = map(_as_tensor, data if isinstance(data, tuple | list) else [data])
    if inputs.ndim <= dim:
        raise Error(f"The data has shape {tuple(inputs.shape)}, and so no axis `batch_dim={dim}`.")
    axes = (dim * (t.shape[: dim + 1] == inputs.shape[: dim + 1]) for t in targets)
    parts = [target.split(size, axis) for target, axis in zip(targets, axes, strict=True)]
    batches = inputs.split(size, dim)
    return list(zip(batches, *parts, strict=True) if parts else batches)


def _bare(rows: list[tuple[Tensor]]) -> Tensor:
    return torch.stack([row for (row,) in rows])


def _check_batched(batch: Batch) -> None:
    target = batch.target
    lone = isinstance(target, Number) or getattr(target, "ndim", 1) == 0
    if batch.size > 1 and lone and batch.inputs is not None and not batch.forward:
        raise Error(
            f"An item of the data has inputs of shape {tuple(batch.inputs.shape)} and one target, "
            "so it is an example and no batch. Pass torch.utils.data.DataLoader(data, 128)."
        )


def _is_inputs_and_targets(data: object) -> bool:
    if not (isinstance(data, tuple) and len(data) == 2):
        return False
    if not all(isinstance(part, Tensor | np.ndarray) and part.ndim for part in data):
        return False
    return len(data[0]) == len(data[1])


@dataclass(frozen=True)
class RunOptions:
    loss: LossFunction | None = option(None, 'loss(output, target). It makes "auto" use labels.')
    reduction: str | None = option(None, 'Whether a scalar loss is the batch\'s "mean" or "sum".')
    batch_size: int = option(128, "The size of batches made from a Dataset or from bare tensors.")
    batch_dim: int = option(0, "The axis of the inputs that runs over examples.")
    progress: bool = option(True, "Show a progress bar for work that takes over two seconds.")
    forward: Forward | None = option(None, "forward(model, batch) runs the model in your own way.")

    def criterion(self) -> Loss:
        return Loss(self.loss, self.reduction)

    def reader(self, data: Data, model: nn.Module, shuffle: bool = False) -> BatchReader:
        return BatchReader(data, model, self.batch_size, self.batch_dim, shuffle, self.forward)


@dataclass(frozen=True)
class SeededRunOptions(RunOptions):
    seed: int = option(0, "The same seed gives the same result.")
