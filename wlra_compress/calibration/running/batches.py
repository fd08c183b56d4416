"""One form of batch: the arguments of a forward pass, and the labels that go with them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import Dataset

from wlra_compress.calibration.running.state import fresh
from wlra_compress.calibration.running.tensor_cache import TensorCache
from wlra_compress.calibration.running.trees import can_move, map_tensors, moved, tensors_in
from wlra_compress.errors import Error, cause_of, quoted

Data: TypeAlias = Iterable[Any] | Dataset[Any]
Forward: TypeAlias = Callable[[Any, Any], Any]

IGNORED = -100
"""The class label that torch's and Hugging Face's losses skip."""

NO_BATCHES = "The data holds no batches. Pass at least one; a generator may have been used up."
OWN_FORWARD = "forward=lambda model, batch: ..."
LABEL_KEYS = ("labels", "label", "targets", "target")

_MOST_CHANNELS = 4
_FROM_DATA = (RuntimeError, ValueError, TypeError, LookupError, AssertionError, AttributeError)


@dataclass(frozen=True)
class Batch:
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    target: Any = None
    dim: int = 0
    """The axis of the inputs that runs over examples."""
    exclusive: bool = True
    """False if the model says that its logits are no choice of one class."""
    forward: Forward | None = None
    """The caller's way to run a model. `args` then holds the item of the data, and nothing else."""
    grouping: int | None = field(default=None, kw_only=True)
    """Which of `group_counts` is the number of examples, where no target shows that."""

    @property
    def named(self) -> Mapping[str, Any]:
        """The parts of the batch that have names."""
        return self.args[0] if self.forward and isinstance(self.args[0], Mapping) else self.kwargs

    def all_inputs(self) -> Iterator[Tensor]:
        """Yield the tensors that are neither masks nor the labels."""
        return (t for part in self._parts for t in tensors_in(part) if t.ndim > self.dim)

    @cached_property
    def inputs(self) -> Tensor | None:
        """The first of `all_inputs`."""
        return next(self.all_inputs(), None)

    @cached_property
    def size(self) -> int:
        """The number of examples."""
        first = next(iter(self._parts), None)
        if isinstance(first, PackedSequence):
            return int(first.batch_sizes[0])
        if are_examples(first, self.target):
            return len(first)  # type: ignore[arg-type]
        if lengths := [tensor.shape[self.dim] for tensor in self.all_inputs()]:
            # The first input may be shared, as a grid is, or hold the nodes of several graphs.
            axes = self.target.shape[self.dim :] if isinstance(self.target, Tensor) else ()
            if axes and (axes[0] in lengths or axes[0] in self.group_counts()):
                return axes[0]
            return lengths[0] if self.grouping is None else self.group_counts()[self.grouping]
        if self.forward or can_move(first):
            return len(first) if hasattr(first, "__len__") and not isinstance(first, str) else 1  # type: ignore[arg-type]
        raise Error(
            f"A batch holds no input tensor with an axis {self.dim}. Give each batch as a tensor, "
            f"(inputs, targets) or a mapping of keyword arguments, or pass {OWN_FORWARD}"
        )

    def group_counts(self) -> list[int]:
        """List the numbers of groups into which vectors of integers may divide the other inputs.

        Each may hold the groups' offsets or lengths, their bounds, or the group of each row.
        """
        inputs, counts = [*self.all_inputs()], list[int]()
        for vector in filter(may_describe_groups, inputs if len(inputs) > 1 else ()):
            counts += [len(vector), len(vector) - 1, int(vector.max()) + 1 if len(vector) else 0]
        return counts

    @cached_property
    def token_labels(self) -> Tensor | None:
        """The target, if it has a class for each position."""
        target = self.target
        is_labels = isinstance(target, Tensor) and not target.is_floating_point()
        return target if is_labels and target.numel() > self.size else None

    @cached_property
    def masks(self) -> dict[str, Tensor]:
        """The padding masks by name, as (examples, positions) and True where a position counts."""
        named = (
            p for p in self.named.items() if str(p[0]).endswith(("attention_mask", "padding_mask"))
        )
        masks = ((key, mask) for key, mask in named if isinstance(mask, Tensor) and mask.ndim == 2)
        return {key: m != 0 if key.endswith("attention_mask") else m == 0 for key, m in masks}

    @property
    def padded(self) -> bool:
        """Whether the batch has a way to mark positions that do not count."""
        return bool(self.masks) or self.token_labels is not None

    def checksum(self) -> Any:
        """Return a number that is finite if the inputs and the targets are."""
        tensors = *self.all_inputs(), *tensors_in(self.target)
        return sum(t.sum(dtype=torch.float32) for t in tensors if t.is_floating_point())

    def map(self, change: Callable[[Any], Any], kinds: Any = Tensor) -> "Batch":
        """Apply `change` to every tensor, or to every value of these `kinds`."""
        return self._with(lambda value: map_tensors(change, value, kinds))

    def to(self, device: torch.device) -> "Batch":
        """Move the tensors that are where the inputs are. Lengths, say, may have to stay."""
        home = None if self.inputs is None else self.inputs.device
        return self._with(
            lambda value: moved(value, device, lambda t: home not in (None, t.device))
        )

    def call(self, model: nn.Module) -> Any:
        """Call `model`. Whatever the call fills, such as a cache, is as it was for the next."""
        args, kwargs = map(fresh, self.args), {k: fresh(v) for k, v in self.kwargs.items()}
        return self.forward(model, *args) if self.forward else model(*args, **kwargs)

    def run(self, model: nn.Module) -> Any:
        """Call `model`. A failure inside it becomes an `Error` that shows what it was given."""
        try:
            return self.call(model)
        except Error:
            raise
        except Exception as cause:
            with torch._C.DisableTorchFunction():
                raise ModelFailure(self, cause) from cause

    def run_on_copy(self, model: nn.Module) -> Any:
        """The same, for a batch that is needed again although `model` may overwrite it."""
        return self.map(torch.clone).run(model)

    @cached_property
    def _parts(self) -> list[Any]:
        named = [v for key, v in self.named.items() if "mask" not in str(key) and key != "labels"]
        if not self.forward:
            return [*self.args, *named]
        (item,) = self.args
        labelled = is_sequence(item) and self.target is not None
        return named or (list(item[:-1]) if labelled else [item])

    def _with(self, change: Callable[[Any], Any]) -> "Batch":
        args, kwargs = tuple(map(change, self.args)), {k: change(v) for k, v in self.kwargs.items()}
        return replace(self, args=args, kwargs=kwargs, target=change(self.target))


class ModelFailure(Error):
    """The model raised an exception on `batch`."""

    def __init__(self, batch: Batch, cause: Exception) -> None:
        given = batch.inputs
        shown = "a batch" if given is None else f"inputs of shape {(*given.shape,)}, {given.dtype}"
        fix = "Check that the data has the width, dtype and keys that the model takes, or pass "
        fix += OWN_FORWARD
        if cause_of(cause) == "out of memory":
            fix = "Pass smaller batches."
        elif batch.forward:
            fix = "forward= is called as forward(model, batch)."
        elif not isinstance(cause, _FROM_DATA) or isinstance(cause, NotImplementedError):
            fix = "The traceback above shows the line of the model's code that raised it."
        message = f"The model failed on {shown} ({quoted(cause)}). {fix}"
        super().__init__(message, cause=cause_of(cause))
        self.batch = batch

    def __reduce__(self) -> tuple[Any, ...]:
        return Error, self.args


@dataclass(frozen=True)
class _Place:
    number: int


class StoredBatches:
    """Keeps `batches`, to be read any number of times."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._tensors, self._outlines = TensorCache(), list[Batch]()
        for batch in batches:
            self._append(batch)

    def __len__(self) -> int:
        return len(self._outlines)

    def __iter__(self) -> Iterator[Batch]:
        for outline, tensors in zip(self._outlines, self._tensors, strict=True):
            yield outline.map(lambda place, held=tensors: held[place.number], _Place)  # type: ignore[misc]

    def _append(self, batch: Batch) -> None:
        tensors: list[Tensor] = []

        def take(tensor: Tensor) -> _Place:
            tensors.append(tensor)
            return _Place(len(tensors) - 1)

        self._outlines.append(batch.map(take))
        self._tensors.append(tensors)


def device_of(model: nn.Module) -> torch.device:
    is_module = isinstance(model, nn.Module)
    tensors: Iterable[Tensor] = chain(model.parameters(), model.buffers()) if is_module else ()
    if hasattr(model, "_hf_hook") or hasattr(model, "hf_device_map"):
        # accelerate keeps offloaded weights on the meta device between calls.
        tensors = (tensor for tensor in tensors if not tensor.is_meta)
    return next((tensor.device for tensor in tensors), torch.device("cpu"))


def may_describe_groups(tensor: Tensor) -> bool:
    """Tell whether `tensor` may hold offsets, lengths or indices that refer to other inputs."""
    return tensor.ndim == 1 and tensor.dtype in (torch.int64, torch.int32)


def is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) and not isinstance(value, PackedSequence)


def are_examples(value: Any, target: Any = None) -> bool:
    """Tell a list of single examples, such as a detector's images, from one of whole batches."""
    if type(value) not in (list, tuple) or not all(isinstance(t, Tensor) and t.ndim for t in value):
        return False
    if len({(tensor.ndim, tensor.dtype) for tensor in value}) != 1:
        return False
    lengths = {len(tensor) for tensor in value}
    has_length = is_sequence(target) or (isinstance(target, Tensor) and target.ndim)
    if has_length and lengths != {len(value)}:
        return len(target) == len(value)
    return len(lengths) > 1 or (value[0].ndim == 3 and len(value[0]) <= _MOST_CHANNELS)
