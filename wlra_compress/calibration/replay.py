"""Runs a model only as far as some layers, without repeating what earlier runs finished."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from wlra_compress.calibration.hooks import only_input
from wlra_compress.running.batches import Batch

_ADDITIONS = {torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__radd__, Tensor.__iadd__}


@dataclass
class Reading:
    """What some layers that share an input received and returned."""

    inputs: Tensor | None = None
    outputs: dict[nn.Module, Tensor] = field(default_factory=dict)
    skip_sum: Tensor | None = None
    """The last layer's output plus whatever the model adds it to next, if it does."""


class _Stop(BaseException):
    """Ends a forward pass early, through any `except Exception` in the model."""


class _Follower(TorchFunctionMode):
    """Follows a tensor to its first use, and stops there."""

    def __init__(self, reading: Reading, followed: Tensor) -> None:
        super().__init__()
        self._reading, self._followed = reading, followed

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        followed, version = self._followed, self._followed._version
        result = func(*args, **(kwargs or {}))
        if not any(leaf is followed for leaf in tree_leaves((args, kwargs))):
            return result
        if func in _ADDITIONS and not kwargs and args[0] is not args[1]:
            self._reading.skip_sum = result if result.shape == followed.shape else None
        elif followed._version == version and (result is followed or not _size(result)):
            # A look at its shape, or a dropout that is off.
            return result
        raise _Stop


class Replayer:
    """Reads layers in call order, from the model as it is and with some layers stood in for.

    A module that returns before any pending layer is called will return the same in every
    later run, so its output is kept and it is not run again. That makes all the runs together
    cost about as much as two passes. Outputs that do not fit in `capacity` bytes are recomputed.
    """

    def __init__(
        self,
        model: nn.Module,
        once: Collection[nn.Module],
        repeated: Collection[nn.Module],
        capacity: int,
    ) -> None:
        self._model, self.capacity = model, capacity
        self._parts = {module: set(module.modules()) for module in model.modules()}
        self._skippable = {
            module
            for module, parts in self._parts.items()
            if module is not model and not parts.isdisjoint(once) and parts.isdisjoint(repeated)
        }
        self._patched = self._skippable | set(repeated)
        self._kept: dict[object, dict[nn.Module, Any]] = {}

    def read(
        self,
        batch: Batch,
        layers: list[nn.Module],
        stand_ins: Mapping[nn.Module, nn.Module],
        pending: Collection[nn.Module],
        key: object,
    ) -> Reading:
        """Run `batch` up to `layers`. Runs with one `key` continue from each other.

        `pending` are the layers that a later run with this key may read or stand in for.
        """
        reading, kept = Reading(), self._kept.setdefault(key, {})
        called: set[nn.Module] = set()

        def forward(module: nn.Module, own: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            first = module not in called
            called.add(module)
            if first and module in kept:
                return _cloned(kept[module])
            output = stand_ins.get(module, own)(*args, **kwargs)
            # Copying an output that is being followed would count as its first use.
            finished = first and not reading.outputs and called.isdisjoint(pending)
            if finished and module in self._skippable:
                self._keep(kept, module, output)
            if module in layers:
                if reading.inputs is None:
                    reading.inputs = only_input(args, kwargs).clone()
                reading.outputs[module] = output.clone()
                if len(layers) == 1:
                    stack.enter_context(_Follower(reading, output))
                elif len(reading.outputs) == len(layers):
                    raise _Stop
            return output

        with ExitStack() as stack, suppress(_Stop), torch.no_grad():
            stack.enter_context(_routed(self._patched | set(stand_ins), forward))
            batch.map(torch.clone).run(self._model)
        return reading

    def forget(self, key: object) -> None:
        self.capacity += _size(list(self._kept.pop(key, {}).values()))

    def _keep(self, kept: dict[nn.Module, Any], module: nn.Module, output: Any) -> None:
        inner = self._parts[module] & kept.keys()
        capacity = self.capacity + _size([kept[part] for part in inner]) - _size(output)
        if capacity >= 0 and self.capacity > 0:
            for part in inner:
                del kept[part]
            kept[module], self.capacity = _cloned(output), capacity


@contextmanager
def _routed(modules: Collection[nn.Module], forward: Callable[..., Any]) -> Iterator[None]:
    """Send each module's calls to `forward(module, its own forward, ...)`."""
    with ExitStack() as stack:
        for module in modules:
            attributes = vars(module)
            if "forward" in attributes:
                stack.callback(attributes.update, forward=attributes["forward"])
            else:
                stack.callback(attributes.pop, "forward", None)
            attributes["forward"] = partial(forward, module, module.forward)
        yield


def _cloned(output: Any) -> Any:
    return tree_map_only(Tensor, torch.clone, output)


def _size(output: Any) -> int:
    return sum(leaf.nbytes for leaf in tree_leaves(output) if isinstance(leaf, Tensor))
