"""Brings the many forms of data to one form of batch."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from itertools import chain
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import DataLoader, Dataset, TensorDataset

from wlra_compress.errors import Error, check_count, wrap_errors
from wlra_compress.running.spool import Spool

Data: TypeAlias = Iterable[Any] | Dataset[Any]

IGNORED = -100
"""The class label that torch's and Hugging Face's losses skip."""

NO_BATCHES = "The data holds no batches. Pass at least one; a generator may have been used up."

_LABEL_KEYS = ("labels", "label", "targets", "target")


@dataclass(frozen=True)
class Batch:
    """The arguments of one forward pass, and the labels that go with them."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    target: Any = None
    dim: int = 0
    """The axis of the inputs that runs over examples."""
    exclusive: bool = True
    """False if the model says that its logits are no choice of one class."""

    def all_inputs(self) -> Iterator[Tensor]:
        """Yield the tensors that are neither masks nor the labels."""
        named = [v for key, v in self.kwargs.items() if "mask" not in key and key != "labels"]
        for part in (*self.args, *named):
            for value in [part] if isinstance(part, Tensor) else tree_leaves(part):
                if isinstance(value, Tensor) and value.ndim > self.dim:
                    yield value

    @cached_property
    def inputs(self) -> Tensor:
        """The first of `all_inputs`."""
        for value in self.all_inputs():
            return value
        raise Error(
            f"A batch holds no input tensor with an axis {self.dim}. "
            "Give each batch as a tensor, (inputs, targets) or a mapping of keyword arguments."
        )

    @cached_property
    def size(self) -> int:
        return self.inputs.shape[self.dim]

    @cached_property
    def token_labels(self) -> Tensor | None:
        """The target, if it has a class for each position."""
        target = self.target
        is_labels = isinstance(target, Tensor) and not target.is_floating_point()
        return target if is_labels and target.numel() > self.size else None

    @cached_property
    def masks(self) -> dict[str, Tensor]:
        """The padding masks by name, as (examples, positions) and True where a position counts."""
        return {
            key: mask != 0 if key.endswith("attention_mask") else mask == 0
            for key, mask in self.kwargs.items()
            if key.endswith(("attention_mask", "padding_mask"))
            and isinstance(mask, Tensor)
            and mask.ndim == 2
        }

    @property
    def padded(self) -> bool:
        """Whether the batch has a way to mark positions that do not count."""
        return bool(self.masks) or self.token_labels is not None

    def map(self, change: Callable[[Any], Tensor], kinds: Any = Tensor) -> "Batch":
        """Apply `change` to every tensor, or to every value of these `kinds`."""

        def changed(value: Any) -> Any:
            # Walking a tree costs a small model a tenth of its pass, and most values are no tree.
            if isinstance(value, kinds):
                return change(value)
            return tree_map_only(kinds, change, value)

        kwargs = {key: changed(value) for key, value in self.kwargs.items()}
        return Batch(
            tuple(map(changed, self.args)), kwargs, changed(self.target), self.dim, self.exclusive
        )

    def run(self, model: nn.Module) -> Any:
        """Call `model`. A failure inside it becomes an `Error` that shows what it was given."""
        with wrap_errors(
            f"The model failed on inputs of shape {tuple(self.inputs.shape)}, {self.inputs.dtype}",
            "Check that the data has the width, dtype and keys that the model takes.",
        ):
            return model(*self.args, **self.kwargs)


@dataclass(frozen=True)
class BatchReader:
    """Reads `data` as batches for `model`, on the model's device."""

    data: Data
    model: nn.Module
    batch_size: int = 128
    batch_dim: int = 0
    shuffle: bool = False
    """Whether to shuffle where the batching is ours."""

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_count("batch_dim", self.batch_dim, least=0)
        if isinstance(self.data, str | bytes) or not isinstance(self.data, Iterable | Dataset):
            raise Error(
                f"The data is {type(self.data).__name__}. "
                "Pass a DataLoader, a Dataset or an iterable of batches."
            )

    def __len__(self) -> int:
        return len(self._source())  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Batch]:
        device = device_of(self.model)

        def move(tensor: Tensor | np.ndarray) -> Tensor:
            if isinstance(tensor, np.ndarray):
                return torch.tensor(np.ascontiguousarray(tensor), device=device)
            # Tensors made under inference_mode cannot enter a graph.
            return tensor.detach().to(device, copy=tensor.is_inference())

        with wrap_errors("Reading the data failed", "Check that it can be iterated on its own."):
            for item in self._source():
                batch = self._parse(item).map(move, (Tensor, np.ndarray))
                _check_batched(batch)
                if batch.size:
                    yield batch

    def _source(self) -> Iterable[Any]:
        data = self.data
        if isinstance(data, Mapping):
            return [data]
        # Iterating over these would take single examples for batches.
        if isinstance(data, Tensor | np.ndarray):
            data = TensorDataset(torch.as_tensor(data))
        elif _is_inputs_and_targets(data):
            data = TensorDataset(*map(torch.as_tensor, data))  # type: ignore[arg-type]
        if isinstance(data, Dataset):
            shuffle = self.shuffle and not isinstance(data, Iterable)
            # BatchNorm cannot train on a last batch of one. Each epoch leaves out another.
            lone = shuffle and len(data) > self.batch_size and len(data) % self.batch_size == 1  # type: ignore[arg-type]
            return DataLoader(data, self.batch_size, shuffle=shuffle, drop_last=lone)
        return data

    def _parse(self, item: Any) -> Batch:
        inputs, target = item, None
        if isinstance(inputs, tuple | list) and not isinstance(inputs, PackedSequence):
            if len(inputs) not in (1, 2):
                raise Error(
                    f"A batch has {len(inputs)} parts. Give (inputs, targets), "
                    "((first, second), targets) or a mapping of keyword arguments."
                )
            inputs, target = (*inputs, None)[:2]
        if isinstance(inputs, PackedSequence):
            raise Error("A PackedSequence hides its examples. Pad them, and pack inside the model.")
        problem = getattr(vars(self.model).get("config"), "problem_type", None)
        exclusive = problem not in ("multi_label_classification", "regression")
        if not isinstance(inputs, Mapping):
            args = tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,)
            return Batch(args, {}, target, self.batch_dim, exclusive)
        kwargs, accepted = dict(inputs), _arguments(type(self.model).forward)
        for key in _LABEL_KEYS:
            if key in kwargs and target is None:
                target = kwargs[key] if key in accepted else kwargs.pop(key)
        if "use_cache" in accepted:
            kwargs.setdefault("use_cache", False)
        return Batch((), kwargs, target, self.batch_dim, exclusive)


class StoredBatches(Spool):
    """Keeps `batches`, to be read any number of times."""

    def __init__(self, batches: Iterable[Batch], device: torch.device) -> None:
        super().__init__(device)
        for batch in batches:
            self.append([getattr(batch, field.name) for field in fields(batch)])

    def __iter__(self) -> Iterator[Batch]:
        return (Batch(*parts) for parts in super().__iter__())


def one_batch(example: Any, model: nn.Module) -> Batch:
    """Read `example` as a single batch for `model`, without its labels."""
    for batch in BatchReader([example], model):
        kwargs = {key: value for key, value in batch.kwargs.items() if key not in _LABEL_KEYS}
        # A Hugging Face encoder-decoder makes its decoder's inputs from the labels.
        shift = getattr(model, "prepare_decoder_input_ids_from_labels", None)
        if shift and batch.token_labels is not None and "decoder_input_ids" not in kwargs:
            kwargs["decoder_input_ids"] = shift(batch.token_labels)
        return replace(batch, kwargs=kwargs, target=None)
    raise Error(NO_BATCHES)


def device_of(model: nn.Module) -> torch.device:
    tensors = chain(model.parameters(), model.buffers())
    return next((tensor.device for tensor in tensors), torch.device("cpu"))


def _check_batched(batch: Batch) -> None:
    target = batch.target
    if batch.size > 1 and (isinstance(target, Number) or getattr(target, "ndim", 1) == 0):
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


@cache
def _arguments(forward: Callable[..., Any]) -> frozenset[str]:
    return frozenset(inspect.signature(forward).parameters)
