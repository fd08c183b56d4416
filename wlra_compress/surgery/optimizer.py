"""Carries an optimizer across a swap."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, groupby
from typing import Any

from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from wlra_compress.errors import Error
from wlra_compress.surgery.opening import Opening
from wlra_compress.surgery.swap import Replacements, undo_log


def listed(optimizer: Optimizer | Sequence[Optimizer] | None) -> Sequence[Optimizer]:
    if optimizer is None or isinstance(optimizer, Sequence):
        return optimizer or []
    return [optimizer]


def check_optimizer(optimizer: Optimizer, model: nn.Module) -> None:
    """Refuse an optimizer that could not follow a swap in `model`."""
    # LBFGS and sharding optimizers keep their own lists of parameters, out of our reach.
    keeps_a_list = isinstance(optimizer, LBFGS) or hasattr(optimizer, "optim")
    if keeps_a_list or not isinstance(optimizer, Optimizer):
        raise Error(
            f"A {type(optimizer).__name__} cannot follow the swap. "
            "Leave optimizer= out, and make a new optimizer after compressing."
        )
    if set(model.parameters()).isdisjoint(p for g in optimizer.param_groups for p in g["params"]):
        raise Error("The optimizer holds none of this model's parameters. Pass the model's own.")


@contextmanager
def retargeting(
    optimizer: Optimizer, replacements: Replacements, openings: Sequence[Opening], model: nn.Module
) -> Iterator[None]:
    """Put new parameters in the places of old ones, and undo that if the block fails.

    The groups stay the same objects, so schedulers go on working. The order within a group is
    the one that an optimizer built on the new model has, so that saved state loads into it.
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
    for opening in openings:
        for whole, pieces in opening.pieces.items():
            parts = (heirs.get(piece, {"": piece}).values() for piece in pieces)
            heirs[whole] = {str(index): heir for index, heir in enumerate(chain(*parts))}
    names: dict[Tensor, str] = {}
    for path, module in reversed(list(model.named_modules())):
        if any(module is opening.module for opening in openings):
            places |= {p: (module, index) for index, p in enumerate(module.parameters())}
            names |= {parameter: name for name, parameter in module.named_parameters(path)}
    with undo_log(trial=False) as undo:
        refill = partial(_refill, undo)
        undo.callback(optimizer.state.update, dict(optimizer.state))
        for group in optimizer.param_groups:
            pairs: list[tuple[Tensor, str]] = []
            old_names = group.get("param_names", [""] * len(group["params"]))
            for parameter, name in zip(group["params"], old_names, strict=True):
                *path, leaf = name.split(".")
                path = path[: len(path) + 1 - depths.get(parameter, 1)]
                successors = heirs.get(parameter, {leaf: parameter})
                pairs += [(heir, ".".join([*path, end])) for end, heir in successors.items()]
            # A new layer may list its bias before what stands for the weight.
            runs = groupby(pairs, key=lambda pair: places.get(pair[0], (None, 0))[0])
            ordered = (sorted(run, key=lambda p: places.get(p[0], (None, 0))[1]) for _, run in runs)
            pairs = list(chain(*ordered))
            refill(group["params"], [parameter for parameter, _ in pairs])
            refill(group.get("param_names", []), [names.get(*pair) for pair in pairs])
        for stale in heirs:
            optimizer.state.pop(stale, None)
        yield


@contextmanager
def regrouping(
    optimizer: Optimizer, heirs: Mapping[Tensor, Sequence[tuple[str, Tensor]]]
) -> Iterator[None]:
    """Put named parameters, or none, in the places of others. A failure undoes that."""
    with undo_log(trial=False) as undo:
        undo.callback(optimizer.state.update, dict(optimizer.state))
        for group in optimizer.param_groups:
            pairs: list[tuple[str, Tensor]] = []
            names = group.get("param_names", [""] * len(group["params"]))
            for name, old in zip(names, group["params"], strict=True):
                path, dot, leaf = name.rpartition(".")
                pairs += [(path + dot + end, new) for end, new in heirs.get(old, [(leaf, old)])]
            _refill(undo, group["params"], [parameter for _, parameter in pairs])
            _refill(undo, group.get("param_names", []), [name for name, _ in pairs])
        for old in (old for old in heirs if not heirs[old]):
            optimizer.state.pop(old, None)
        yield


def _refill(undo: ExitStack, items: list[Any], content: Iterable[Any]) -> None:
    undo.callback(items.__setitem__, slice(None), list(items))
    items[:] = content


def _forerunner(old: Mapping[str, Tensor], name: str) -> Tensor:
    """Pick the parameter whose group a new one joins: a bias for a bias, or else the weight."""
    alike = [parameter for key, parameter in old.items() if ("bias" in key) == ("bias" in name)]
    return max(alike or old.values(), key=lambda p: (p.requires_grad, p.numel()))
