"""State that a model or a batch carries besides its weights and inputs."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.trees import map_other_leaves, tensors_in
from wlra_compress.layers.codes import Codes
from wlra_compress.layers.hooks import BOOKKEEPING
from wlra_compress.layers.matrices import QuantizedMatrix
from wlra_compress.layers.surgery.copying import deep_copy
from wlra_compress.layers.surgery.swap import in_role_of, undo_log

_CONTAINERS = (dict, list, deque)
_SMALL_BUFFER = 2**16
REWRITTEN, SCALARS = "_set_with_weights", (bool, int, float)


class InferenceTensorCopies:
    """Ordinary copies of the tensors of `model` that were made under `inference_mode`.

    Those themselves can be in no graph.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model, self._copies = model, dict[Tensor, Tensor]()

    @contextmanager
    def applied(self, trial: bool = True) -> Iterator[None]:
        """Put the copies in. A failure, or the end of a `trial`, takes them out again."""
        with undo_log(trial) as undo:
            for module in self._model.modules():
                if isinstance(module, torch.jit.ScriptModule):
                    continue
                tables: tuple[Any, ...] = module._parameters, module._buffers, vars(module)
                for held in tables:
                    for name, old in list(held.items()):
                        if _is_inference(old):
                            undo.callback(held.__setitem__, name, old)
                            held[name] = self._copy(old)
            yield

    def _copy(self, old: Tensor) -> Tensor:
        if old not in self._copies:
            with torch.inference_mode(False):
                self._copies[old] = in_role_of(old, old.detach().clone())
        return self._copies[old]


@contextmanager
def forgetting(model: nn.Module) -> Iterator[None]:
    """Give each module that keeps a tensor from a pass in the block its old attributes back.

    Small buffers that a pass writes to, such as counters, get their values back.
    """
    # Codes and scales are weights, which distillation means to change.
    owners = (module for module in model.modules() if not isinstance(module, QuantizedMatrix))
    buffers = (buffer for module in owners for buffer in module.buffers(recurse=False))
    small = (b for b in buffers if type(b) is Tensor and b.numel() <= _SMALL_BUFFER)
    written = [(b, b._version, b.detach().clone()) for b in small if not b.is_inference()]
    before = {module: _attributes(module) for module in model.modules()}
    try:
        yield
    finally:
        for buffer, version, value in written:
            if buffer._version != version and buffer.shape == value.shape:
                buffer.detach().copy_(value)
        for module, old in before.items():
            if (news := _news(old, _attributes(module))) and tensors_in(news):
                _put_back(module, old)


@contextmanager
def noting_rewrites(model: nn.Module) -> Iterator[None]:
    """Mark the plain attributes that `model` sets in the block, if it also writes to its matrices.

    Some models rescale their weights at the first call, and set a flag. A file must hold both.
    """
    plain = (p for p in model.parameters() if type(p) is nn.Parameter and not p.is_inference())
    versions = {weight: weight._version for weight in plain if weight.ndim > 1}
    before = {module: dict(vars(module)) for module in model.modules()}
    yield
    if any(weight._version != version for weight, version in versions.items()):
        for module, old in before.items():
            now = vars(module)
            numbers = (n for n in old if type(old[n]) in SCALARS and type(now.get(n)) in SCALARS)
            if names := {name for name in numbers if now[name] != old[name]}:
                now[REWRITTEN] = names | now.get(REWRITTEN, set())


def fresh(value: Any) -> Any:
    """Copy what a call could fill in `value`, such as a key-value cache. Inputs are not copied."""

    def copied(leaf: Any) -> Any:
        shared = callable(leaf) or isinstance(leaf, Enum | ModuleType)
        if hasattr(leaf, "__dict__") and not shared:
            # What cannot be copied, such as an open file, is no cache.
            with suppress(Exception):
                return deep_copy(leaf)
        return leaf

    return map_other_leaves(copied, value)


_Attributes = dict[tuple[bool, str], tuple[Any, list[Any]]]
"""Whether each is a buffer and its name; its value, and that value's items."""


def _attributes(module: nn.Module) -> _Attributes:
    plain = {(False, name): v for name, v in vars(module).items() if name not in BOOKKEEPING}
    values = plain | {(True, name): value for name, value in module._buffers.items()}
    return {key: (value, _items(value)) for key, value in values.items()}


def _items(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return [part for item in value.items() for part in item]
    return list(value) if isinstance(value, _CONTAINERS) else []


def _news(old: _Attributes, new: _Attributes) -> list[Any]:
    known = {id(part) for value, items in old.values() for part in (value, *items)}
    return [p for value, items in new.values() for p in (value, *items) if id(p) not in known]


def _put_back(module: nn.Module, old: _Attributes) -> None:
    for buffer, name in _attributes(module).keys() - old.keys():
        del (module._buffers if buffer else vars(module))[name]
    for (buffer, name), (value, items) in old.items():
        (module._buffers if buffer else vars(module))[name] = value
        if list(map(id, _items(value))) != list(map(id, items)):
            value.clear()
            if isinstance(value, dict):
                value.update(zip(items[::2], items[1::2], strict=True))
            else:
                value.extend(items)


def _is_inference(value: Any) -> bool:
    return type(value) in (Tensor, nn.Parameter, Codes) and value.is_inference()
