"""Suspends a forward pass, and later takes it up again without repeating its arithmetic.

A pass is logged: each torch operation with its result, and each module that has returned as one
entry. At the point of suspension, only the tensors that the model still refers to are kept. To
resume, the model's Python code runs again from the top, and is handed the logged results, with
placeholders for the tensors that it had dropped. That rebuilds its local variables.
"""

import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_any_only, tree_map_only


@dataclass(frozen=True)
class _Result:
    """A logged tensor. `value` is a weak reference to it, or its index among the kept ones."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    value: "weakref.ref[Tensor] | int | None"


@dataclass(frozen=True)
class _Entry:
    key: object
    value: Any
    dropped: bool = False
    """Whether the model has dropped all of its tensors, so that it never changes again."""

    @cached_property
    def stand_in(self) -> Any:
        with torch._C.DisableTorchFunction():
            return tree_map_only(_Result, _placeholder, self.value)


@dataclass(frozen=True)
class _Log:
    entries: list[_Entry]


class Suspended(NamedTuple):
    """A pass that can be resumed. The `tensors` are the pass's own, so copy them at once."""

    log: _Log
    tensors: list[Tensor]


class Resumable(TorchFunctionMode):
    """Logs one pass, which takes the results that `start` has logged and computes only the rest."""

    def __init__(self, start: Suspended | None) -> None:
        super().__init__()
        self._ahead = deque(start.log.entries if start else ())
        self._kept = start.tensors if start else []
        self._entries: list[_Entry] = []
        self._logging = True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._logging and self._ahead and self._ahead[0].key != func:
            raise RuntimeError("the model took another path than in the pass that is resumed")
        if self._logging and self._ahead and func is Tensor.data_ptr:
            # Compiled code would be given an address of the earlier pass, or of a placeholder.
            raise RuntimeError("the model uses the address of a tensor in the pass that is resumed")
        return self.call(func, lambda: func(*args, **(kwargs or {})))

    def call(self, key: object, compute: Callable[[], Any]) -> Any:
        """Return what `compute` gives, as one entry in place of all that it logs."""
        if not self._logging:
            return compute()
        if self._ahead and self._ahead[0].key == key:
            return self._recall()
        first = len(self._entries)
        result = compute()
        if self._logging:
            with torch._C.DisableTorchFunction():
                self._entries[first:] = [_Entry(key, tree_map_only(Tensor, _logged, result))]
        return result

    def suspend(self) -> Suspended | None:
        """End the log here. Return None if it has ended before."""
        if not self._logging:
            return None
        self._logging, places, tensors = False, dict[int, int](), list[Tensor]()

        def settle(result: _Result) -> _Result:
            tensor = result.value() if isinstance(result.value, weakref.ref) else None
            if tensor is not None and places.setdefault(id(tensor), len(tensors)) == len(tensors):
                tensors.append(tensor)
            return _Result(result.shape, result.dtype, result.device, places.get(id(tensor)))

        def settled(entry: _Entry) -> _Entry:
            value = tree_map_only(_Result, settle, entry.value)
            kept = tree_any_only(_Result, lambda result: result.value is not None, value)
            # The model may change a list or a mapping that it is handed.
            return _Entry(entry.key, value, not kept and _is_fixed(value))

        entries = [entry if entry.dropped else settled(entry) for entry in self._entries]
        return Suspended(_Log(entries), tensors)

    def _recall(self) -> Any:
        entry = self._ahead.popleft()
        entry, value = (entry, entry.stand_in) if entry.dropped else self._revived(entry)
        self._entries.append(entry)
        if not self._ahead:
            self._kept.clear()
        return value

    def _revived(self, entry: _Entry) -> tuple[_Entry, Any]:
        """Return the entry for this pass's log, and the value that it stands for."""

        def tensor(result: _Result) -> Tensor:
            return (
                self._kept[result.value] if isinstance(result.value, int) else _placeholder(result)
            )

        def relogged(result: _Result) -> _Result:
            return result if result.value is None else _logged(tensor(result))

        with torch._C.DisableTorchFunction():
            logged = _Entry(entry.key, tree_map_only(_Result, relogged, entry.value))
            return logged, tree_map_only(_Result, tensor, entry.value)


def _placeholder(result: _Result) -> Tensor:
    return torch.zeros((), dtype=result.dtype, device=result.device).expand(result.shape)


def _is_fixed(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_fixed, value))
    return not isinstance(value, list | dict | deque)


def _logged(tensor: Tensor) -> _Result:
    return _Result(tensor.shape, tensor.dtype, tensor.device, weakref.ref(tensor))
