"""Carries an optimizer across a swap."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, groupby
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer, SparseAdam

from wlra_compress.errors import Error
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.surgery.swap import Replacements, plain_name, undo_log
from wlra_compress.layers.surgery.unfusing import Unfusing


def listed(optimizer: Optimizer | Sequence[Optimizer] | None) -> Sequence[Optimizer]:
    """Return the `optimizer` argument, which may be one, several or None, as a sequence."""
    if optimizer is None or isinstance(optimizer, Sequence):
        return optimizer or []
    return [optimizer]


def check_optimizer(optimizer: Optimizer, model: nn.Module) -> None:
    """Refuse an `optimizer` that could not follow a swap in `model`."""
    # LBFGS and sharding optimizers keep their own lists of parameters, out of our reach.
    keeps_a_list = isinstance(optimizer, LBFGS) or hasattr(optimizer, "optim")
    if keeps_a_list or not isinstance(optimizer, Optimizer):
        raise Error(
            f"A {type(optimizer).__name__} cannot follow the swap. "
            "Leave optimizer= out, and make a new optimizer after compressing."
        )
    if _held_by(optimizer).isdisjoint(model.parameters()):
        raise Error("The optimizer holds none of this model's parameters. Pass the model's own.")


def check_gradients(optimizers: Sequence[Optimizer], layers: Mapping[str, nn.Module]) -> None:
    """Refuse `optimizers` that cannot take the gradients of `layers` once they are compressed."""
    sparse = {p for each in optimizers if isinstance(each, SparseAdam) for p in _held_by(each)}
    for name, layer in layers.items():
        if not sparse.isdisjoint(layer.parameters()):
            raise Error(
                f"SparseAdam takes only sparse gradients, and those of {plain_name(name)!r} are "
                "dense once it is compressed. Train it with Adam, or leave it out with `ignore=`."
            )


def group_for_vectors(optimizers: Sequence[Optimizer]) -> dict[str, Any] | None:
    """Return the group of `optimizers` for the vectors and scalars, if Muon is among them."""
    dense = (each for each in optimizers if not isinstance(each, SparseAdam))
    groups = [(g, _takes_only_matrices(each, g)) for each in dense for g in each.param_groups]
    others = [group for group, limited in groups if not limited]
    if len(others) == len(groups):
        return None
    if not others:
        raise Error(
            "Muon takes only matrices, and compressed layers also have scalar gains and biases. "
            "Add an optimizer for those, as in `optimizer=[muon, adamw]`."
        )
    return max(others, key=lambda group: any(p.ndim < 2 for p in group["params"]))


@contextmanager
def within_limits(optimizers: Sequence[Optimizer], model: nn.Module) -> Iterator[None]:
    """After a swap in `model`, move or refuse the parameters that `optimizers` cannot take."""
    check_gradients(optimizers, compressed_layers(model))
    names: dict[Tensor, str] = {parameter: name for name, parameter in model.named_parameters()}
    order = {parameter: index for index, parameter in enumerate(names)}
    limited = [g for each in optimizers for g in each.param_groups if _takes_only_matrices(each, g)]
    strays = {p for group in limited for p in group["params"] if p.ndim < 2 and p in names}
    with undo_log(trial=False) as undo:
        if strays and (home := group_for_vectors(optimizers)):
            for group in limited:
                _set_group(undo, group, [pair for pair in _named(group) if pair[1] not in strays])
            # In the model's order, saved state loads into an optimizer that is made anew.
            pairs = [*_named(home), *((names[stray], stray) for stray in strays)]
            _set_group(undo, home, sorted(pairs, key=lambda pair: order.get(pair[1], len(order))))
        yield


@contextmanager
def retargeting(
    optimizer: Optimizer,
    replacements: Replacements,
    unfusings: Sequence[Unfusing],
    model: nn.Module,
) -> Iterator[None]:
    """Give `optimizer` the parameters of the new layers, and undo that if the block fails.

    `replacements` maps the old layers of `model` to the new ones, and `unfusings` are the modules
    whose weights were moved into layers of their own.

    The groups stay the same objects, so schedulers go on working. The order within a group is the
    one that an optimizer built on the new model has, so that saved state loads into it.
    """
    heirs: dict[Tensor, dict[str, Tensor]] = {}
    places: dict[Tensor, tuple[nn.Module | None, int]] = {}
    depths: dict[Tensor, int] = {}
    for old, new in replacements.items():
        places = {p: (new, index) for index, p in enumerate(new.parameters())} | places
        before = dict(old.named_parameters())
        heirs |= {parameter: {} for parameter in before.values()}
        depths |= {parameter: name.count(".") + 1 for name, parameter in before.items()}
        for name, parameter in new.named_parameters():
            heirs[before.get(name, _forerunner(before, name))][name] = parameter
    for unfusing in unfusings:
        for whole, pieces in unfusing.pieces.items():
            parts = (heirs.get(piece, {"": piece}).values() for piece in pieces)
            heirs[whole] = {str(index): heir for index, heir in enumerate(chain(*parts))}
    names: dict[Tensor, str] = {}
    for path, module in reversed(list(model.named_modules())):
        if any(module is unfusing.module for unfusing in unfusings):
            places |= {p: (module, index) for index, p in enumerate(module.parameters())}
            names |= {parameter: name for name, parameter in module.named_parameters(path)}
    with undo_log(trial=False) as undo:
        undo.callback(optimizer.state.update, dict(optimizer.state))
        for group in optimizer.param_groups:
            pairs: list[tuple[Tensor, str]] = []
            for name, held in _named(group):
                *path, leaf = name.split(".")
                path = path[: len(path) + 1 - depths.get(held, 1)]
                successors = heirs.get(held, {leaf: held})
                pairs += [(heir, ".".join([*path, end])) for end, heir in successors.items()]
            # A new layer may list its bias before what stands for the weight.
            runs = groupby(pairs, key=lambda pair: places.get(pair[0], (None, 0))[0])
            ordered = (sorted(run, key=lambda p: places.get(p[0], (None, 0))[1]) for _, run in runs)
            _set_group(undo, group, [(names.get(p, name), p) for p, name in chain(*ordered)])
        for stale in heirs:
            optimizer.state.pop(stale, None)
        yield


@contextmanager
def regrouping(
    optimizer: Optimizer, heirs: Mapping[Tensor, Sequence[tuple[str, Tensor]]]
) -> Iterator[None]:
    """Replace parameters in the groups of `optimizer`, and undo that if the block fails.

    `heirs` maps each old parameter to the names and parameters that take its place, if any.
    """
    with undo_log(trial=False) as undo:
        undo.callback(optimizer.state.update, dict(optimizer.state))
        for group in optimizer.param_groups:
            pairs: list[tuple[str, Tensor]] = []
            for name, old in _named(group):
                path, dot, leaf = name.rpartition(".")
                pairs += [(path + dot + end, new) for end, new in heirs.get(old, [(leaf, old)])]
            _set_group(undo, group, pairs)
        for old in (old for old in heirs if not heirs[old]):
            optimizer.state.pop(old, None)
        yield


def _held_by(optimizer: Optimizer) -> set[Tensor]:
    return {parameter for group in optimizer.param_groups for parameter in group["params"]}


def _takes_only_matrices(optimizer: Optimizer, group: Mapping[str, Any]) -> bool:
    """Recognize torch's Muon, and the groups that its original implementation marks."""
    is_muon = isinstance(optimizer, getattr(torch.optim, "Muon", ()))
    return is_muon or bool(group.get("use_muon"))


def _named(group: Mapping[str, Any]) -> list[tuple[str, Tensor]]:
    names = group.get("param_names", [""] * len(group["params"]))
    return list(zip(names, group["params"], strict=True))


def _set_group(undo: ExitStack, group: Mapping[str, Any], named: list[tuple[str, Tensor]]) -> None:
    for side, items in enumerate((group.get("param_names", []), group["params"])):
        undo.callback(items.__setitem__, slice(None), list(items))
        items[:] = [pair[side] for pair in named]


def _forerunner(old: Mapping[str, Tensor], name: str) -> Tensor:
    """Pick the parameter whose group a new one joins: a bias for a bias, or else the weight."""
    alike = [parameter for key, parameter in old.items() if ("bias" in key) == ("bias" in name)]
    return max(alike or old.values(), key=lambda p: (p.requires_grad, p.numel()))
