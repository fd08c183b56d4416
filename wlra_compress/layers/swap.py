"""Puts new layers where old ones were."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from wlra_compress.errors import Error
from wlra_compress.layers.hooks import move_hooks, user_hooks
from wlra_compress.layers.opened import LAYERS
from wlra_compress.layers.references import plain_attributes

Replacements = Mapping[nn.Module, nn.Module]


def unwrap(model: nn.Module) -> nn.Module:
    """Take the model out of its DDP, DataParallel and `torch.compile` wrappers."""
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
    """Drop the marks that compiled and opened modules leave in a name."""
    return name.replace("_orig_mod.", "").replace(f"{LAYERS}.", "").removesuffix("._orig_mod")


def in_role_of(old: Tensor, new: Tensor) -> Tensor:
    """Return `new` as a parameter, frozen or not, if `old` is one."""
    return nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new


@contextmanager
def swapping(model: nn.Module, replacements: Replacements, trial: bool = False) -> Iterator[None]:
    """Replace layers under all of their names, and move their hooks.

    A failure, or the end of a `trial`, undoes it.
    """
    new = set(replacements.values())
    with ExitStack() as undo:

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
                vars(parent)[name] = tree_map_only(
                    nn.Module, lambda m: replacements.get(m, m), value
                )
        # These fast paths hand dense weights to a fused kernel and never call the layers.
        for parent in model.modules():
            if isinstance(parent, nn.TransformerEncoderLayer) and new & set(parent.modules()):
                assign(parent, "activation_relu_or_gelu", 0)
            if isinstance(parent, nn.TransformerEncoder) and new & set(parent.modules()):
                assign(parent, "use_nested_tensor", False)
        yield
        if not trial:
            undo.pop_all()
