"""A stand-in for a dense weight, which costs nothing until its values are used."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from wlra_compress.errors import Error, warn

_PROPERTIES = ("dtype", "device", "shape", "ndim", "requires_grad", "is_cuda", "layout")
_METHODS = ("size", "dim", "numel", "element_size", "is_floating_point", "__len__")
_NEED_NO_VALUES = {getattr(Tensor, name).__get__ for name in _PROPERTIES} | {
    getattr(Tensor, name) for name in _METHODS
}
_WRITES = {"__set__", "__setitem__"} | {
    f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow")
}
_LAYER_FUNCTIONS = {F.linear, F.conv1d, F.conv2d, F.conv3d}
_is_alias = torch._C._is_alias_of  # type: ignore[attr-defined]

Rows: TypeAlias = tuple[Callable[[Tensor], Tensor], int]
"""A function that returns some rows of a table, and the number of its rows."""


class ReadOnly(Tensor):
    """A weight that was built for one use, or a view of one. A write to it would be lost."""

    _adopted = False
    """Whether it has become a parameter of its own, as in nn.Parameter(weight.detach())."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if func in _NEED_NO_VALUES:
            return _plainly(func, *args, **kwargs)
        # The usual use, as by a depthwise convolution, needs none of the slow steps below.
        if func in _LAYER_FUNCTIONS and not kwargs and type(weight := args[1]) is LazyWeight:
            _check_bias(weight._layer, func, [*args])
            return func(args[0], weight._build(), *args[2:])
        if name == "requires_grad_" and type(args[0]) is ReadOnly:
            args[0]._adopted = True
        written = [kwargs.get("out")]
        if name in _WRITES or kwargs.get("inplace") or (name[-1:] == "_" and name[-2:] != "__"):
            written.append(args[0] if args else kwargs.get("tensor"))
        if any(map(_is_guarded, tree_leaves(written))):
            raise Error(
                "A compressed layer's weight is read-only. Write to a .clone() of it, change the "
                "layer's parameters, such as .left and .right, or compress with it in `ignore=`."
            )
        if (rows := _only_some_rows(func, args, kwargs)) is not None:
            return rows
        guarded: list[Tensor] = []
        given = args, kwargs

        def real(weight: ReadOnly) -> Tensor:
            if not _is_guarded(weight):
                return weight
            if isinstance(weight, LazyWeight):
                _check_bias(weight._layer, func, tree_leaves(given))
            built = weight._build() if isinstance(weight, LazyWeight) else weight
            guarded.append(_plainly(Tensor.as_subclass, built, Tensor))
            return guarded[-1]

        def guard(result: Any) -> Any:
            is_view = type(result) is Tensor and any(_is_alias(result, t) for t in guarded)
            return result.as_subclass(ReadOnly) if is_view else result

        args, kwargs = tree_map_only(ReadOnly, real, (args, kwargs))
        result = _plainly(func, *args, **kwargs)
        if name == "detach" and not guarded:
            # nn.Parameter wants its own type back.
            result = result.as_subclass(ReadOnly)
            result._adopted = True
        return type(result)(map(guard, result)) if type(result) in (tuple, list) else guard(result)


class LazyWeight(ReadOnly):
    """Knows its shape, dtype and device. Any other use builds the real tensor."""

    _build: Callable[[], Tensor]
    _rows: Rows | None
    _pick: Callable[[list[int]], Tensor] | None
    """For a stack of matrices: it returns some of them."""
    _layer: nn.Module

    @classmethod
    def of(
        cls,
        build: Callable[[], Tensor],
        shape: tuple[int, ...],
        like: Tensor,
        layer: nn.Module,
        rows: Rows | None = None,
        pick: Callable[[list[int]], Tensor] | None = None,
    ) -> Tensor:
        """Stand in for `build()`, which computes with the tensors of `layer`."""
        # A compiler drops the product itself where only its dtype or shape is read.
        if torch.compiler.is_compiling():
            return build()
        with torch._C.DisableTorchFunction():
            placeholder = torch.full((), torch.nan, dtype=like.dtype, device=like.device).expand(
                shape
            )
            if torch.is_grad_enabled() and (trained := _trained_tensors(layer)):
                placeholder = _Link.apply(build, placeholder, *trained)
            weight = placeholder.as_subclass(cls)
        weight._build, weight._rows, weight._pick, weight._layer = build, rows, pick, layer
        return weight


class _Link(torch.autograd.Function):
    """Passes on a gradient that reaches the stand-in itself, as one from a custom Function does."""

    generate_vmap_rule = True

    @staticmethod
    def forward(build: Callable[[], Tensor], placeholder: Tensor, *trained: Tensor) -> Tensor:
        return placeholder.view_as(placeholder)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.build, _, *ctx.trained = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            found = torch.autograd.grad(
                ctx.build(), ctx.trained, gradients, create_graph=again, allow_unused=True
            )
        return None, None, *found


def has_added_bias(layer: nn.Module) -> bool:
    return vars(layer).get("added_bias", False) and getattr(layer, "bias", None) is not None


def detach_padding(rows: Tensor, indices: Tensor, padding: int | None) -> Tensor:
    """Keep gradients from those of a table's `rows`, at `indices`, that are its `padding` row."""
    if padding is None or not rows.requires_grad:
        return rows
    return rows.where(indices[..., None] != padding, rows.detach())


def _check_bias(layer: Any, func: Any, arguments: list[Any]) -> None:
    """Code that was written for a layer without a bias reads its weight, and no more."""
    if not has_added_bias(layer) or any(argument is layer.bias for argument in arguments):
        return
    problem = "This layer gained a bias when it was compressed, and its weight is used without it."
    fix = "Use its .bias too, or compress with `biases=False`."
    if func in _LAYER_FUNCTIONS and sum(isinstance(each, Tensor) for each in arguments) == 2:
        raise Error(f"{problem} {fix}")
    warn(str(Error(f"{problem} {fix}")))


def _trained_tensors(layer: nn.Module) -> list[Tensor]:
    latents = (getattr(part, "latent", None) for part in layer.modules())
    tensors = [*layer.parameters(), *(t for latent in latents if latent for t in latent.tensors())]
    return [tensor for tensor in tensors if tensor.requires_grad]


def _only_some_rows(func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
    """Compute a lookup from the rows that it needs, or return None for any other operation."""
    if func is Tensor.__getitem__ and getattr(args[0], "_pick", None):
        return _picked(*args)
    if func is Tensor.__getitem__ and (rows := getattr(args[0], "_rows", None)):
        weight, index = args
        scalar = isinstance(index, Tensor) and not index.ndim and index.dtype == torch.long
        if scalar or (type(index) is int and -len(weight) <= index < len(weight)):
            take, count = rows[0], rows[1] // len(weight)
            indices = torch.arange(count, device=weight.device) + index % len(weight) * count
            return take(indices).reshape(weight.shape[1:]).as_subclass(ReadOnly)
    if func not in (F.embedding, F.embedding_bag):
        return None
    given = inspect.signature(func).bind(*args, **kwargs).arguments
    if not (rows := getattr(given["weight"], "_rows", None)) or given.get("max_norm") is not None:
        return None
    found, padding = rows[0](given["input"].long()), given.get("padding_idx")
    if func is F.embedding:
        return detach_padding(found, given["input"], None if padding is None else padding % rows[1])
    # Each index gets a row of its own, and padding a last one.
    table = F.pad(found.flatten(0, -2), (0, 0, 0, 1))
    places = torch.arange(len(table) - 1, device=table.device).view_as(given["input"])
    if padding is not None:
        places = places.masked_fill(given["input"] == padding % rows[1], len(table) - 1)
    changes = {"weight": table, "sparse": False, "padding_idx": None if padding is None else -1}
    return func(**given | changes | {"input": places.to(given["input"].dtype)})


def _picked(stack: Any, index: Any) -> Tensor | None:
    """Index a stack whose first axis is indexed by numbers, or else return None."""
    first, *rest = index if type(index) is tuple and index else (index,)
    numbers = isinstance(first, Tensor) and first.dtype in (torch.int32, torch.int64)
    if not (numbers or type(first) is int):
        return None
    first = torch.as_tensor(first)
    wanted, places = first.unique(return_inverse=True)
    if not (listed := wanted.tolist()) or not -len(stack) <= listed[0] <= listed[-1] < len(stack):
        return None
    return stack._pick(listed)[(places if first.ndim else 0, *rest)].as_subclass(ReadOnly)


def _is_guarded(value: Any) -> bool:
    return isinstance(value, ReadOnly) and not value._adopted


def _plainly(func: Any, *args: Any, **kwargs: Any) -> Any:
    with torch._C.DisableTorchFunctionSubclass():
        return func(*args, **kwargs)
