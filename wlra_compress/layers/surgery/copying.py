"""Puts new layers into a model or into a copy of it, in which nothing acts on the original."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from types import FunctionType, MethodType
from typing import Any, Self, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.kernels.sharing import copy_on_write
from wlra_compress.layers import Site
from wlra_compress.layers.codes import plain
from wlra_compress.layers.hooks import user_hooks
from wlra_compress.layers.product import has_input_formats, is_quantized
from wlra_compress.layers.surgery.norms import Halvable
from wlra_compress.layers.surgery.references import plain_attributes, route_to
from wlra_compress.layers.surgery.sharding import refuse_sharded
from wlra_compress.layers.surgery.swap import (
    Replacements,
    fused_operators,
    inheritance,
    plain_name,
    swapping,
    undo_log,
)
from wlra_compress.layers.surgery.trainable import packed

T = TypeVar("T")


@dataclass(frozen=True)
class Edit:
    replacements: Replacements
    shifts: Mapping[str, Tensor]
    """What to take off the running mean of each norm, in the place of a bias before it."""
    halves: Collection[Halvable] = ()
    """The norms' vectors that are rounded to 16 bits, beside quantized layers."""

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
        with swapping(model, self._with_fusions(model), trial), undo_log(trial) as undo:
            self._change_norms(model, undo)
            yield

    def copy(self, model: nn.Module) -> nn.Module:
        self._change_norms(twin := copy_with(model, self._with_fusions(model)), ExitStack())
        return twin

    def _with_fusions(self, model: nn.Module) -> Replacements:
        is_fast = any(map(has_input_formats, self.replacements.values()))
        return {**self.replacements, **(fused_operators(model) if is_fast else {})}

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
    """Copy `value` without the graphs behind its tensors. `memo` is that of `copy.deepcopy`."""
    with _Detaching():
        return copy.deepcopy(value, memo)


def check_copyable(model: nn.Module) -> None:
    """Refuse a `model` that `copy_with` would refuse, without copying any of its weights."""
    _copy(model, {id(t): t for t in chain(model.parameters(), model.buffers())}, {})


def copy_with(model: nn.Module, replacements: Replacements) -> nn.Module:
    """Copy `model`, with the new layers of `replacements`. The old ones are never copied.

    Packed weights share their memory with the original's until either is written to. Latent
    weights are packed in the copy.
    """
    refuse_sharded(model, "Making a copy")
    with packed(model):
        kept = (m for m in model.modules() if is_quantized(m) and m not in replacements)
        memo: dict[int, Any] = {id(old): new for old, new in replacements.items()}
        memo |= {id(t): copy_on_write(plain(t)) for layer in kept for t in layer.buffers()}
        twin = _copy(model, memo, replacements)
    with swapping(twin, {new: new for new in replacements.values()}):
        return twin


def _copy(model: nn.Module, memo: dict[int, Any], replacements: Replacements) -> nn.Module:
    with wrap_errors("The model cannot be copied", "Pass inplace=True to change it directly."):
        twin = deep_copy(model, memo)
        for old, new in replacements.items():
            if user_hooks(old):
                vars(new).update(deep_copy(inheritance(old, new), memo))
    for description, function in _functions(twin):
        if route := route_to(memo, function):
            raise Error(
                f"{description} reaches the model through {route}, so in a copy it would act on "
                "the original. Make it a method of the model, or compress with inplace=True."
            )
    return twin


def _functions(model: nn.Module) -> Iterator[tuple[str, Callable[..., Any]]]:
    """Yield the hooks and the function attributes of `model`, each with words for an error."""
    for name, module in model.named_modules():
        for hook in user_hooks(module):
            yield f"A hook on {name or 'the model'!r}", hook
    for _, name, value in plain_attributes(model):
        if isinstance(value, FunctionType | MethodType | partial):
            yield f"The function in the attribute {name!r}", value
