"""Puts new layers where old ones were."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from wlra_compress import extensions
from wlra_compress.errors import Error
from wlra_compress.layers.codes import Codes
from wlra_compress.layers.computed import computes_weight
from wlra_compress.layers.hooks import BOOKKEEPING, HOOK_TABLES, user_hooks
from wlra_compress.layers.surgery.references import plain_attributes
from wlra_compress.layers.unfused import LAYERS

Replacements = Mapping[nn.Module, nn.Module]


def unwrap(model: nn.Module) -> nn.Module:
    """Take `model` out of its DDP, DataParallel and `torch.compile` wrappers."""
    if not isinstance(model, nn.Module):
        raise Error(
            f"The model is a {type(model).__name__}. Pass a torch.nn.Module: "
            "for the result of compress, that is result.model."
        )
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrap(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrap(inner)


def plain_name(name: str) -> str:
    """Drop the marks that compiled and unfused modules leave in the dotted `name` of a module."""
    return name.replace("_orig_mod.", "").replace(f"{LAYERS}.", "").removesuffix("._orig_mod")


def in_role_of(old: Tensor, new: Tensor) -> Tensor:
    """Return `new` as a parameter, frozen or not, or as codes, if `old` is such."""
    if isinstance(old, Codes):
        return Codes.of(new)
    return nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new


def fused_operators(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """Return torch's single operator for each module that spells one out, such as GPT-2's GELU."""
    fusable = (module for module in model.modules() if type(module) in extensions.FUSIONS)
    return {module: extensions.FUSIONS[type(module)]().train(module.training) for module in fusable}


@contextmanager
def undo_log(trial: bool) -> Iterator[ExitStack]:
    """Yield a stack of callbacks that run if the block fails, or at the end of a `trial`."""
    with ExitStack() as undo:
        yield undo
        if not trial:
            undo.pop_all()


@contextmanager
def swapping(model: nn.Module, replacements: Replacements, trial: bool = False) -> Iterator[None]:
    """Put the new layers of `replacements` into `model`, under all names of the old ones.

    Hooks move to the new layers. A failure, or the end of a `trial`, undoes it all.
    """
    new = set(replacements.values())
    with undo_log(trial) as undo:

        def assign(owner: nn.Module, name: str, value: Any) -> None:
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)

        for old, heir in replacements.items():
            if heir is not old and user_hooks(old):
                move_hooks(old, heir, undo)
        for parent in list(model.modules()):
            for name, child in list(parent._modules.items()):
                if child is not None and child in replacements:
                    assign(parent, name, replacements[child])
        for parent, name, value in plain_attributes(model):
            held = (leaf for leaf in tree_leaves(value) if isinstance(leaf, nn.Module))
            # A new layer may hold the one that it stands for.
            if parent not in new and any(module in replacements for module in held):
                undo.callback(vars(parent).__setitem__, name, value)
                swapped = tree_map_only(nn.Module, lambda m: replacements.get(m, m), value)
                vars(parent)[name] = swapped
        # These fast paths hand dense weights to a fused kernel and never call the layers.
        for parent in model.modules():
            if isinstance(parent, nn.TransformerEncoderLayer) and new & set(parent.modules()):
                assign(parent, "activation_relu_or_gelu", 0)
            if isinstance(parent, nn.TransformerEncoder) and new & set(parent.modules()):
                assign(parent, "use_nested_tensor", False)
        yield


def inheritance(old: nn.Module, new: nn.Module) -> dict[str, Any]:
    """Return the attributes that give `new` the user's hooks on `old`, and what those may read."""
    state = vars(old)
    notes = {n: state[n] for n in state.keys() - BOOKKEEPING - {"forward"} if not hasattr(new, n)}
    hooks = {
        kind: OrderedDict((k, hook) for k, hook in state[kind].items() if not computes_weight(hook))
        for kind in HOOK_TABLES
    }
    return notes | hooks | {"_is_full_backward_hook": old._is_full_backward_hook}


def move_hooks(old: nn.Module, new: nn.Module, undo: ExitStack) -> None:
    """Move the hooks of `old` to `new`, and push what reverses that onto `undo`.

    `new` gets the same dict objects, so that the user's handles can still remove their hooks.
    """
    for name, value in inheritance(old, new).items():
        if name in vars(new):
            undo.callback(vars(new).__setitem__, name, vars(new)[name])
        else:
            undo.callback(vars(new).pop, name)
        if name in HOOK_TABLES:
            table = vars(old)[name]
            undo.callback(vars(old).__setitem__, name, table)
            undo.callback(refill, table, dict(table))
            vars(old)[name] = OrderedDict((k, h) for k, h in table.items() if k not in value)
            value = refill(table, value)
        vars(new)[name] = value


def refill(table: dict[int, Any], content: dict[int, Any]) -> dict[int, Any]:
    """Replace the entries of `table` with `content` in place, and return it."""
    table.clear()
    table.update(content)
    return table
