"""Finds a model's blocks, and runs the model around them.

A block may take what the block before it returned, and *side inputs*: tensors that the model
computes without any block, such as the embeddings, a mask or an encoder's output. To learn how a
batch's blocks are called, the model's own forward runs with stubs in their places.

Blocks may also share a `UserDict` that they write into, as those of Gemma 4 do with their keys and
values. What it holds after a block counts among that block's outputs.
"""

from collections import UserDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.utils._pytree import TreeSpec, tree_flatten, tree_leaves, tree_unflatten

from wlra_compress.calibration.replay import StopForward
from wlra_compress.calibration.running.change import relative_change
from wlra_compress.calibration.running.outputs import predictions
from wlra_compress.distributed import Tensors
from wlra_compress.errors import Error

_PLAIN = (type(None), bool, int, float, str, Enum, torch.dtype, torch.device, torch.Size)
_SAME = 1e-3


@dataclass(frozen=True)
class _Slot:
    key: str


@dataclass(frozen=True)
class _SharedDict:
    kind: type[UserDict[Any, Any]]
    contents: "BlockArguments"


@dataclass(frozen=True)
class BlockArguments:
    """Nested values, with a key in the place of each tensor."""

    leaves: list[Any]
    spec: TreeSpec

    @classmethod
    def of(cls, value: Any, key_of: Callable[[Tensor], str], block: str) -> "BlockArguments":
        def describe(leaf: Any) -> Any:
            if isinstance(leaf, Tensor):
                return _Slot(key_of(leaf))
            if isinstance(leaf, UserDict):
                return _SharedDict(type(leaf), cls.of(dict(leaf), key_of, block))
            if not isinstance(leaf, _PLAIN):
                _refuse(f"a {type(leaf).__name__} passes through {block!r}, and cannot be stored")
            return leaf

        leaves, spec = tree_flatten(value)
        return cls([describe(leaf) for leaf in leaves], spec)

    @property
    def keys(self) -> list[str]:
        found: list[str] = []
        for leaf in self.leaves:
            if isinstance(leaf, _Slot):
                found.append(leaf.key)
            elif isinstance(leaf, _SharedDict):
                found += leaf.contents.keys
        return list(dict.fromkeys(found))

    def filled(self, tensors: Mapping[str, Tensor]) -> Any:
        def fill(leaf: Any) -> Any:
            if isinstance(leaf, _SharedDict):
                return leaf.kind(leaf.contents.filled(tensors))
            return tensors[leaf.key] if isinstance(leaf, _Slot) else leaf

        return tree_unflatten([fill(leaf) for leaf in self.leaves], self.spec)


@dataclass
class Wiring:
    """How one pass calls the blocks. A key is "side N", or "out N" of the block before."""

    calls: list[BlockArguments] = field(default_factory=list)
    sides: Tensors = field(default_factory=dict)
    outputs: Tensors = field(default_factory=dict)
    """What the latest block returned."""
    _keys: dict[int, str] = field(default_factory=dict)

    def key_of(self, tensor: Tensor) -> str:
        for key, output in self.outputs.items():
            if _is_all_of(tensor, output):
                return key
        self.sides[key := self._keys.setdefault(id(tensor), f"side {len(self.sides)}")] = tensor
        return key


def _is_all_of(tensor: Tensor, whole: Tensor) -> bool:
    """Tell whether `tensor` is `whole`, or a view that changes nothing, such as `whole[:, 0:]`."""
    with torch._C.DisableTorchFunction():
        return tensor is whole or (tensor._base is whole and tensor.is_set_to(whole))


def is_side(key: str) -> bool:
    return key.startswith("side")


def call_block(forward: Callable[..., Any], args: Any, kwargs: Any) -> tuple[Any, list[Any]]:
    """Return a block's result, and what its shared dictionaries hold after the call."""
    result = forward(*args, **kwargs)
    return result, [dict(shared) for shared in _shared_dicts(args, kwargs)]


def _shared_dicts(args: Any, kwargs: Any) -> list[UserDict[Any, Any]]:
    return [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, UserDict)]


def outputs_of(result: Any) -> Tensors:
    """Name the tensors in what `call_block` returned."""
    tensors = (leaf for leaf in tree_flatten(result)[0] if isinstance(leaf, Tensor))
    return {f"out {number}": tensor for number, tensor in enumerate(tensors)}


class Chain:
    """The list of modules that holds most of the weights of `model`."""

    def __init__(self, model: nn.Module) -> None:
        lists = {
            name: sum(parameter.numel() for parameter in module.parameters())
            for name, module in model.named_modules()
            if isinstance(module, nn.ModuleList | nn.Sequential) and len(set(module)) > 1
        }
        if not any(lists.values()):
            _refuse("it has no list of two or more different blocks")
        name = max(lists, key=lists.__getitem__)
        self._list = model.get_submodule(name)
        children = self._list.named_children()
        self.blocks = {f"{name}.{key}": block for key, block in children}
        self._results: list[BlockArguments] = []
        configs = (vars(module).get("config") for module in model.modules())
        self._caching = {id(c): vars(c) for c in configs if getattr(c, "use_cache", False)}

    @contextmanager
    def removed(self) -> Iterator[None]:
        """Leave the model with only what is outside of the blocks."""
        blocks, vars(self._list)["_modules"] = self._list._modules, {}
        try:
            yield
        finally:
            vars(self._list)["_modules"] = blocks

    def first_input(self, run: Callable[[], Any]) -> Tensor:
        """Return the first tensor that a block gets when the model is `run`."""
        found: list[Tensor] = []

        def stop(_: int, call: Any, wiring: Wiring) -> NoReturn:
            found.extend(wiring.sides.values())
            raise StopForward

        try:
            with suppress(StopForward), self._replaced(stop):
                run()
        except Error as error:
            # The placeholder of a matrix that is not loaded cannot be written to.
            if "written-to tensor refers to a single memory location" in str(error.__cause__):
                _refuse("its forward changes the weights of its blocks before it calls them")
            raise
        if not found:
            _refuse(f"the data does not reach {next(iter(self.blocks))!r}, of its largest stack")
        return found[0]

    def learn(self, run: Callable[[], Any], through: Callable[[int, Any], Any]) -> Tensors:
        """`run` the model, check that stubs do the same, and return the last block's outputs.

        `through(number, call)` must return what `call()` does, which runs that block.
        """

        def real(number: int, call: Callable[[], Any], wiring: Wiring) -> Tensors:
            name, result = list(self.blocks)[number], through(number, call)
            if number and all(map(is_side, wiring.calls[-1].keys)):
                _refuse(f"{name!r} does not get the output of the block before it as it is")
            keys = iter(outputs := outputs_of(result))
            self._results.append(BlockArguments.of(result, lambda _: next(keys), name))
            return {key: tensor.detach() for key, tensor in outputs.items()}

        with self._replaced(real) as seen:
            expected = predictions(run())
        if len(seen.calls) < len(self.blocks):
            _refuse(f"it never calls {list(self.blocks)[len(seen.calls)]!r}")
        stubbed = self.enter(run)
        if stubbed.calls != seen.calls or not _alike(stubbed.sides, seen.sides):
            _refuse("a block takes something from an earlier one than the last")
        if not _alike(predictions(self.around(run, lambda _: seen.outputs)), expected):
            _refuse("its output takes something from an earlier block than the last")
        return seen.outputs

    def enter(self, run: Callable[[], Any]) -> Wiring:
        """`run` the model as far as the call of its last block."""

        def stop(wiring: Wiring) -> NoReturn:
            raise StopForward(wiring)

        try:
            self.around(run, stop)
        except StopForward as stopped:
            return stopped.args[0]
        return _refuse("some batches do not go through all of its blocks")

    def around(self, run: Callable[[], Any], last: Callable[[Wiring], Tensors]) -> Any:
        """`run` the model with stubs, of which the `last` gives the real outputs."""
        wants_gradients = torch.is_grad_enabled()

        def stub(number: int, _: Any, wiring: Wiring) -> Tensors:
            if wants_gradients and not torch.is_grad_enabled():
                _refuse("it calls its blocks with gradients turned off")
            if number + 1 == len(self.blocks):
                return last(wiring)
            with torch._C.DisableTorchFunction():
                like = next(iter(wiring.sides.values()))
                return {key: like.detach() for key in self._results[number].keys}

        with self._replaced(stub):
            return run()

    @contextmanager
    def _replaced(self, compute: Callable[[int, Any, Wiring], Tensors]) -> Iterator[Wiring]:
        wiring = Wiring()

        def forward(number: int, name: str, own: Any, /, *args: Any, **kwargs: Any) -> Any:
            if number != len(wiring.calls):
                _refuse(f"it calls {name!r} repeatedly or out of turn")
            wiring.calls.append(BlockArguments.of((args, kwargs), wiring.key_of, name))
            wiring.outputs = compute(number, partial(call_block, own, args, kwargs), wiring)
            result, contents = self._results[number].filled(wiring.outputs)
            for shared, entries in zip(_shared_dicts(args, kwargs), contents, strict=True):
                shared.update(entries)
            return result

        with ExitStack() as undo:
            # A cache of keys and values would pass through every block. Not every forward names
            # `use_cache`, and not every batch has keywords, but all default to the configuration.
            for config in self._caching.values():
                undo.callback(config.update, use_cache=True)
                config["use_cache"] = False
            for number, (name, block) in enumerate(self.blocks.items()):
                vars(block)["forward"] = partial(forward, number, name, block.forward)
                undo.callback(vars(block).pop, "forward")
            yield wiring


def _alike(found: Tensors, expected: Tensors) -> bool:
    return all(
        key in found and relative_change(found[key].detach(), tensor.detach()) < _SAME
        for key, tensor in expected.items()
    )


def _refuse(reason: str) -> NoReturn:
    message = f"The model cannot be cut into blocks, since {reason}. Compress it in memory."
    raise Error(message, cause="cannot be cut")
