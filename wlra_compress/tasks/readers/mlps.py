"""Rebuilding an MLP from its weights alone."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

from torch import Tensor, nn

from wlra_compress.errors import Error, check_choice, wrap_errors
from wlra_compress.tasks.mlp import ACTIVATIONS

Layers = Mapping[str, nn.Linear]

_FIX = "Name the architecture with --model module:factory."


def infer_mlp(state: Mapping[str, Tensor], activation: str, *, ordered: bool) -> nn.Sequential:
    """Return a float32 chain of the Linear layers in `state`, under their own names.

    `ordered` says that the file's format keeps the order in which the layers were defined.
    """
    check_choice("activation", activation, ACTIVATIONS)
    layers = _linear_layers(state)
    order = _order(layers, ordered)
    model = nn.Sequential()
    with wrap_errors("These layer names do not fit an nn.Sequential", _FIX):
        for name in order:
            _append(model, name or "0", layers[name])
            if name != order[-1]:
                _append(model, f"{name}_{activation}", ACTIVATIONS[activation]())
    built = [module for module in model.modules() if isinstance(module, nn.Linear)]
    if built != [layers[name] for name in order]:
        raise Error(f"The layers {_listed(order)} do not nest in the order they run. {_FIX}")
    return model.eval()


def _linear_layers(state: Mapping[str, Tensor]) -> Layers:
    groups: dict[str, dict[str, Tensor]] = {}
    for key, tensor in state.items():
        name, _, part = key.rpartition(".")
        groups.setdefault(name, {})[part] = tensor
    return {name: _linear(name, parts) for name, parts in groups.items()}


def _linear(name: str, parts: Mapping[str, Tensor]) -> nn.Linear:
    weight = parts.get("weight")
    shapes = {part: tuple(tensor.shape) for part, tensor in parts.items()}
    rest = {part: shape for part, shape in shapes.items() if part != "weight"}
    floats = all(tensor.is_floating_point() and tensor.numel() for tensor in parts.values())
    if (
        weight is None
        or weight.ndim != 2
        or not floats
        or rest not in ({}, {"bias": (len(weight),)})
    ):
        raise Error(
            f"The architecture cannot be inferred: {name or 'the model'!r} holds {shapes},"
            f" which is not a floating-point Linear layer. {_FIX}"
        )
    layer = nn.Linear(weight.shape[1], len(weight), bias="bias" in parts, device="meta")
    copies = {part: tensor.float().contiguous().clone() for part, tensor in parts.items()}
    layer.load_state_dict(copies, assign=True)
    return layer


def _order(layers: Layers, ordered: bool) -> list[str]:
    names = list(layers)
    numbered = sorted(names, key=_natural)
    # Sorted names (fc1, fc10, fc2) may have been through a format that sorts them.
    if ordered and (names != sorted(names) or names == numbered) and _connects(layers, names):
        return names
    if _differ_only_in_numbers(names) and _connects(layers, numbered):
        return numbered
    return _order_by_widths(layers, numbered)


def _order_by_widths(layers: Layers, names: Sequence[str]) -> list[str]:
    """Follow the widths from the input, where they allow only one way."""
    square = [name for name in names if layers[name].in_features == layers[name].out_features]
    steps = [name for name in names if name not in square]
    widths = {layers[name].in_features for name in steps or square}
    widths -= {layers[name].out_features for name in steps}
    order: list[str] = []
    while len(widths) == 1:
        loops = [name for name in square if layers[name].in_features in widths]
        exits = [name for name in steps if layers[name].in_features in widths]
        if len(exits) > 1 or not _differ_only_in_numbers(loops):
            break
        order += loops + exits
        steps = [name for name in steps if name not in exits]
        widths = {layers[name].out_features for name in exits}
    if sorted(order) != sorted(names):
        sizes = [f"{n} ({layers[n].in_features} to {layers[n].out_features})" for n in names]
        raise Error(f"Names and widths do not give one order of {_listed(sizes)}. {_FIX}")
    return order


def _connects(layers: Layers, order: Sequence[str]) -> bool:
    return all(layers[a].out_features == layers[b].in_features for a, b in pairwise(order))


def _differ_only_in_numbers(names: Sequence[str]) -> bool:
    return len({re.sub(r"[0-9]+", "", name) for name in names}) <= 1


def _natural(name: str) -> str:
    return re.sub(r"[0-9]+", lambda number: number[0].zfill(20), name)


def _append(parent: nn.Module, name: str, module: nn.Module) -> None:
    *containers, last = name.split(".")
    for container in containers:
        if not hasattr(parent, container):
            parent.add_module(container, nn.Sequential())
        parent = parent.get_submodule(container)
    parent.add_module(last, module)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
