"""Puts new layers into a model or into a copy of it, in which nothing acts on the original."""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from types import FunctionType
from typing import Any, Self, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.kernels.sharing import copy_on_write
from wlra_compress.layers import Site
from wlra_compress.layers.codes import plain
from wlra_compress.layers.hooks import CALL_HOOKS, user_hooks
from wlra_compress.layers.product import is_quantized
from wlra_compress.layers.surgery import references
from wlra_compress.layers.surgery.norms import Halvable
from wlra_compress.layers.surgery.sharding import refuse_sharded
from wlra_compress.layers.surgery.swap import (
    Replacements,
    inheritance,
    plain_name,
    swapping,
    undo_log,
)
from wlra_compress.layers.surgery.trainable import packed

T = TypeVar("T")
_IN_PLACE = "compress with inplace=True"


@dataclass(frozen=True)
class Edit:
    replacements: Replacements
    shifts: Mapping[str, Tensor]
    """What to take off the running mean of each norm, in the place of a bias before it."""
    halves: Collection[Halvable] = ()
    """The norms' vectors that are rounded to 16 bits, for a file with entropy coding."""

    @classmethod
    def of(
        cls,
        layers: Sequence[tuple[Site, nn.Module]],
        norms: Mapping[str, str],
        halves: Collection[Halvable] = (),
    ) -> Self:
        """Remove each new bias that one of the `norms` follows: folding tools would lose it."""
        shifts = {}
        for site, layer in layers:
            bias = layer._parameters.get("bias")
            if site.name in norms and site.bias is None and bias is not None:
                shifts[norms[site.name]], layer._parameters["bias"] = bias.detach(), None
        return cls({site.module: layer for site, layer in layers}, shifts, halves)

    @contextmanager
    def applied(self, model: nn.Module, trial: bool = False) -> Iterator[None]:
        """Change `model`. A failure, or the end of a `trial`, undoes it."""
        with swapping(model, self.replacements, trial), undo_log(trial) as undo:
            self._change_norms(model, undo)
            yield

    def copy(self, model: nn.Module) -> nn.Module:
        self._change_norms(twin := copy_with(model, self.replacements), ExitStack())
        return twin

    def _change_norms(self, model: nn.Module, undo: ExitStack) -> None:
        modules = {plain_name(name): module for name, module in model.named_modules()}
        for name, shift in self.shifts.items():
            buffers, old = modules[name]._buffers, modules[name].get_buffer("running_mean")
            undo.callback(buffers.__setitem__, "running_mean", old)
            buffers["running_mean"] = old - shift.to(old)
        for norm, name, half in self.halves:
            tensor = getattr(modules[norm], name)
            undo.callback(setattr, tensor, "data", tensor.data)
            tensor.data = tensor.data.to(half).to(tensor.dtype)


class _Detaching(TorchFunctionMode):
    """deepcopy refuses a tensor that has a graph behind it, such as a kept activation."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def deep_copy(value: T, memo: dict[int, Any] | None = None) -> T:
    """Copy `value`, without the graphs behind its tensors."""
    with _Detaching():
        return copy.deepcopy(value, memo)


def check_copyable(model: nn.Module) -> None:
    """Refuse now what `copy_with` would refuse. No weight is copied."""
    _copy(model, {id(t): t for t in chain(model.parameters(), model.buffers())}, {})


def copy_with(model: nn.Module, replacements: Replacements) -> nn.Module:
    """Copy `model` with the layers replaced. The layers that go are never copied.

    Packed weights share their memory with the original's until either is written to. Latent
    weights are packed in the copy.
    """
    refuse_sharded(model, "Making a copy")
    with packed(model):
        kept = (m for m in model.modules() if is_quantized(m) and m not in replacements)
        memo: Any = {id(t): copy_on_write(plain(t)) for layer in kept for t in layer.buffers()}
        twin = _copy(
            model, memo | {id(old): new for old, new in replacements.items()}, replacements
        )
    with swapping(twin, {new: new for new in replacements.values()}):
        return twin


def _copy(model: nn.Module, memo: dict[int, Any], replacements: Replacements) -> nn.Module:
    for name in references.captured_modules(model).values():
        raise Error(
            f"The attribute {name!r} is a function that is bound to this model, so a copy would "
            f"still run the original. Remove it, or {_IN_PLACE}."
        )
    with wrap_errors("The model cannot be copied", "Pass inplace=True to change it directly."):
        twin = deep_copy(model, memo)
        for old, new in replacements.items():
            if user_hooks(old):
                vars(new).update(deep_copy(inheritance(old, new), memo))
    # deepcopy shares functions, and with them all that they close over.
    for module, name, value in references.plain_attributes(twin):
        if isinstance(value, FunctionType):
            vars(module)[name] = references.rebound(value, memo)
    for name, module in twin.named_modules():
        for hooks in (getattr(module, kind) for kind in CALL_HOOKS):
            for key, hook in hooks.items():
                hooks[key] = references.rebound(hook, memo)
                for way in _ways_to_the_original(hooks[key], memo):
                    raise Error(
                        f"A hook on {name or 'the model'!r} reaches the model through {way}, so in "
                        f"a copy it would act on the original. Make it a method, or {_IN_PLACE}."
                    )
    return twin


def _ways_to_the_original(hook: Any, memo: dict[int, Any]) -> Iterator[str]:
    def is_part(value: Any) -> bool:
        mutable = isinstance(value, nn.Module | nn.Parameter | list | dict | set)
        return mutable and memo.get(id(value), value) is not value

    waiting, seen = [("a list or a mapping outside of it", hook)], set[int]()
    while waiting:
        way, value = waiting.pop()
        for found in references.closed_over(value, containers=True):
            # A hook may keep a list of the modules that it was called for.
            logged = found is not value and isinstance(found, nn.Module) and user_hooks(found)
            if is_part(found) and not logged:
                yield way
            elif isinstance(found, FunctionType) and id(found) not in seen:
                seen.add(id(found))
                waiting += [
                    (f"the global variable {name!r}", used)
                    for name, used in references.global_variables(found).items()
                    # A library's functions do not know of the user's model.
                    if getattr(used, "__globals__", found.__globals__) is found.__globals__
                ]
