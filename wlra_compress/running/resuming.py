"""Suspends a forward pass, and later takes it up again without repeating its arithmetic.

A pass is logged: each torch operation with its result, and each module that has returned as one
entry. At the point of suspension, only the tensors that the model still refers to are kept. To
resume, the model's Python code runs again from the top, and is handed the logged results, with
hollow tensors for those that it had dropped. That rebuilds its local variables.
"""

import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


@dataclass(frozen=True)
class _Result:
    """A logged tensor. `value` is a weak reference to it, or its index among the kept ones."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    value: "weakref.ref[Tensor] | int | None"


@dataclass(frozen=True)
class _Log:
    entries: list[tuple[object, Any]]


class Suspended(NamedTuple):
    """A pass that can be resumed. The `tensors` are the pass's own, so copy them at once."""

    log: _Log
    tensors: list[Tensor]


class Resumable(TorchFunctionMode):
    """Logs one pass, after hurrying through the part that is in `start`."""

    def __init__(self, start: Suspended | None) -> None:
        super().__init__()
        self._ahead = deque(start.log.entries if start else ())
        self._kept = start.tensors if start else []
        self._entries: list[tuple[object, Any]] = []
        self._logging = True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._logging and self._ahead and self._ahead[0][0] != func:
            raise RuntimeError("the model took another path than in the pass that is resumed")
        if self._logging and self._ahead and func is Tensor.data_ptr:
            # Compiled code would be given an address of the earlier pass, or of a hollow tensor.
            raise RuntimeError("the model uses the address of a tensor in the pass that is resumed")
        return self.call(func, lambda: func(*args, **(kwargs or {})))

    def call(self, key: object, compute: Callable[[], Any]) -> Any:
        """Return what `compute` gives, as one entry in place of all that it logs."""
        if not self._logging:
            return compute()
        if self._ahead and self._ahead[0][0] == key:
            return self._recall()
        first = len(self._entries)
        result = compute()
        if self._logging:
            with torch._C.DisableTorchFunction():
                self._entries[first:] = [(key, tree_map_only(Tensor, _logged, result))]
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

        entries = [(key, tree_map_only(_Result, settle, value)) for key, value in self._entries]
        return Suspended(_Log(entries), tensors)

    def _recall(self) -> Any:
        def tensor(result: _Result) -> Tensor:
            if isinstance(result.value, int):
                return self._kept[result.value]
            return torch.zeros((), dtype=result.dtype, device=result.device).expand(result.shape)

        def relogged(result: _Result) -> _Result:
            return result if result.value is None else _logged(tensor(result))

        key, value = self._ahead.popleft()
        with torch._C.DisableTorchFunction():
            self._entries.append((key, tree_map_only(_Result, relogged, value)))
            value = tree_map_only(_Result, tensor, value)
        if not self._ahead:
            self._kept.clear()
        return value


def _logged(tensor: Tensor) -> _Result:
    return _Result(tensor.shape, tensor.dtype, tensor.device, weakref.ref(tensor))
