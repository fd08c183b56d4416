"""Finds and changes the tensors in nested values: containers, dataclasses and objects with `to`."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_map


def map_tensors(change: Callable[[Any], Any], value: Any, kinds: Any = Tensor) -> Any:
    """Copy `value`, with `change` applied to every tensor, or to all of these `kinds`."""
    return _mapped(change, value, kinds, lambda holder: holder, ())


def map_other_leaves(change: Callable[[Any], Any], value: Any) -> Any:
    """Copy the containers in `value`, with `change` applied to each leaf that is no tensor."""
    return _mapped(lambda x: x, value, (Tensor, np.ndarray), lambda x: x, (), change)


def moved(value: Any, device: torch.device, stays: Callable[[Tensor], bool] | None = None) -> Any:
    """Return `value` on `device`, detached, and with tensors for its arrays of numbers.

    A tensor that `stays` keeps its device. MPS has no float64, and gets float32 for it.
    """

    def move(tensor: Tensor | np.ndarray) -> Any:
        if isinstance(tensor, np.ndarray):
            if tensor.dtype.kind in "OSU":
                return tensor
            tensor = torch.tensor(np.ascontiguousarray(tensor), device="cpu")
        place = tensor.device if stays and stays(tensor) else device
        if tensor.dtype == torch.float64 and torch.empty(0, dtype=torch.uint8, device=place).is_mps:
            tensor = tensor.float()
        # Tensors made under inference_mode cannot enter a graph.
        return tensor.detach().to(place, copy=tensor.is_inference())

    def finish(holder: Any) -> Any:
        # Its own `to` reaches tensors that are no attributes. Some work in place.
        result = holder.to(device) if can_move(holder) else None
        return holder if result is None else result

    return _mapped(move, value, (Tensor, np.ndarray), finish, ())


def named_tensors(value: Any, above: tuple[int, ...] = ()) -> Iterator[tuple[str, Tensor]]:
    """Yield each tensor with its path, in the order of `map_tensors`."""
    if isinstance(value, Tensor):
        yield "", value
        return
    for path, leaf in tree_flatten_with_path(value, _is_packed)[0]:
        if isinstance(leaf, Tensor):
            yield keystr(path), leaf
        elif id(leaf) not in above:
            for name, part in (_attributes(leaf) or {}).items():
                for rest, tensor in named_tensors(part, (*above, id(leaf))):
                    yield f"{keystr(path)}.{name}{rest}", tensor


def tensors_in(value: Any) -> list[Tensor]:
    return [tensor for _, tensor in named_tensors(value)]


def can_move(value: Any) -> bool:
    """Tell whether `value` is an object that moves its own tensors."""
    return not isinstance(value, Tensor | nn.Module | type) and callable(getattr(value, "to", None))


def _mapped(
    change: Callable[[Any], Any],
    value: Any,
    kinds: Any,
    finish: Callable[[Any], Any],
    above: tuple[int, ...],
    other: Callable[[Any], Any] = lambda leaf: leaf,
) -> Any:
    def visit(leaf: Any) -> Any:
        if isinstance(leaf, kinds):
            return change(leaf)
        if (parts := _attributes(leaf)) is None or id(leaf) in above:
            return other(leaf) if parts is None else leaf
        path = (*above, id(leaf))
        parts = {n: _mapped(change, p, kinds, finish, path, other) for n, p in parts.items()}
        if _is_packed(leaf):
            return leaf._replace(**parts)
        twin = copy.copy(leaf)
        for name, part in parts.items():
            object.__setattr__(twin, name, part)
        return finish(twin)

    # Walking a tree costs a small model a tenth of its pass, and most values are no tree.
    return change(value) if isinstance(value, kinds) else tree_map(visit, value, is_leaf=_is_packed)


def _attributes(value: Any) -> dict[str, Any] | None:
    """Return the parts of an object that may hold tensors, or None for any other."""
    if _is_packed(value):
        # Its batch sizes must stay on the CPU.
        return {name: part for name, part in value._asdict().items() if name != "batch_sizes"}
    if is_dataclass(value) and not isinstance(value, type):
        return {f.name: getattr(value, f.name) for f in fields(value) if hasattr(value, f.name)}
    if can_move(value) or isinstance(value, Mapping):
        return dict(getattr(value, "__dict__", {}))
    return None


def _is_packed(value: Any) -> bool:
    return isinstance(value, PackedSequence)
