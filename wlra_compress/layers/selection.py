"""Finds the layers of a model that can be replaced, and those that the caller means."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

from torch import nn
from torch.nn.utils import parametrize

from wlra_compress.errors import Error, suggest, wrap_errors
from wlra_compress.layers.references import captured_modules, has_hooks
from wlra_compress.layers.site import Site, sites_of, tie_together
from wlra_compress.layers.swap import plain_name

Patterns: TypeAlias = str | Iterable[str] | None


@dataclass(frozen=True)
class Inventory:
    """A model's sites, and its other layers, each under its first name."""

    modules: dict[str, nn.Module]
    """Every layer, in the model's order."""
    users: dict[str, Site]
    """The layers that show a matrix, whether or not it can be replaced."""
    sites: dict[str, Site]
    """The sites that can be replaced. A tied one has the name of its first user."""
    obstacles: dict[str, str]
    """Why each of the other layers cannot."""
    aliases: dict[str, str]
    """Every name of every layer, in the model's order, and the first name of that layer."""

    def match(self, patterns: Patterns, argument: str) -> list[str]:
        """Return the layers that `patterns` pick. Each pattern must pick at least one."""
        several = isinstance(patterns, Iterable) and not isinstance(patterns, str)
        picked: set[str] = set()
        for pattern in [] if patterns is None else patterns if several else [patterns]:
            if not isinstance(pattern, str):
                raise Error(f"{argument} holds {pattern!r}. Pass layer names or patterns as text.")
            # A full name means that layer alone, also where it is the ending of others.
            names = [pattern] if pattern in self.aliases else _matching(pattern, self.aliases)
            if not names:
                raise Error(
                    f"{argument}={pattern!r} matches no layer.{suggest(pattern, self.aliases)} "
                    f"The model's layers begin with: {', '.join(list(self.aliases)[:8])}."
                )
            picked.update(self.aliases[name] for name in names)
        return [name for name in self.aliases if name in picked]

    def select(
        self,
        targets: Patterns,
        ignore: Patterns,
        outputs: Collection[str] = (),
        read: Collection[str] = (),
    ) -> tuple[dict[str, Site], dict[str, str]]:
        """Split the layers into those to work on, and the rest with the reason for each.

        `outputs` are the output layers, and `read` those whose weight the model uses itself.
        """
        wanted = self.sites if targets is None else self.match(targets, "targets")
        reasons = {name: "not in targets" for name in self.sites if name not in wanted}
        if targets is None:
            reasons |= {name: "the output layer" for name in outputs if name in self.sites}
        reasons |= dict.fromkeys(read, "the model reads its weight, and would rebuild it")
        reasons |= dict.fromkeys(self.match(ignore, "ignore"), "ignored") | self.obstacles
        chosen = {name: layer for name, layer in self.sites.items() if name not in reasons}
        if not chosen:
            listed = sorted(reasons.items(), key=lambda item: item[0] not in wanted)[:5]
            why = "; ".join(f"{name!r}: {reason}" for name, reason in listed)
            raise Error(
                f"No layer is left to compress ({why}). Name others with targets=; "
                "targets='*' includes the output layer."
            )
        return chosen, reasons


def take_inventory(model: nn.Module) -> Inventory:
    """List the layers of an unwrapped `model`."""
    if sites_of(model):
        raise Error(
            f"The model is itself one {type(model).__name__}, so there is no place to swap it. "
            "Pass torch.nn.Sequential(layer) with targets='0'."
        )
    inventory = Inventory({}, {}, {}, {}, {})
    first_names: dict[tuple[nn.Module, str], str] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        if _is_quantized(module):
            name = first_names.setdefault((module, ""), plain_name(path))
            inventory.aliases[plain_name(path)], inventory.modules[name] = name, module
            inventory.obstacles[name] = "it is quantized"
        for site in sites_of(module, plain_name(path)):
            name = first_names.setdefault((module, site.attribute), site.name)
            inventory.aliases[site.name], inventory.modules[name] = name, module
            if any(nn.parameter.is_lazy(p) for p in module.parameters()):
                inventory.obstacles[name] = "it is lazy and has not run yet"
            else:
                inventory.users.setdefault(name, site)
    owners = Counter(id(p) for part in model.modules() for p in part.parameters(recurse=False))
    held = {
        m: f"the function {name!r} holds on to it"
        for m, name in captured_modules(model).items()
        if "forward" not in vars(m)
    }
    for part in model.modules():
        if isinstance(part, nn.MultiheadAttention):
            held[part.out_proj] = "MultiheadAttention reads its weight and never calls it"
    for site in tie_together(inventory.users.values()):
        reasons = {u.name: held.get(u.module) or _obstacle(u, owners) for u in site.users}
        inventory.obstacles.update({name: reason for name, reason in reasons.items() if reason})
        if not any(reasons.values()):
            inventory.sites[site.name] = site
    if not inventory.aliases:
        raise Error(
            f"{type(model).__name__} has no layer to compress. "
            "Pass a model that holds linear or convolutional layers."
        )
    return inventory


def _matching(pattern: str, names: Iterable[str]) -> list[str]:
    if pattern.startswith("re:"):
        with wrap_errors(f"{pattern!r} is no regular expression", "Correct it, or use a glob."):
            expression = re.compile(pattern.removeprefix("re:"))
        return [name for name in names if expression.fullmatch(name)]
    # A name also picks the layers inside that module, and the layers whose names end in it.
    globs = (pattern, f"{pattern}.*", f"*.{pattern}")
    return [name for name in names if any(fnmatchcase(name, glob) for glob in globs)]


def _is_quantized(module: nn.Module) -> bool:
    quantized = type(module).__module__.startswith("torch.ao.nn.") and hasattr(module, "scale")
    return quantized and hasattr(module, "weight")


def _obstacle(site: Site, owners: Counter[int]) -> str:
    module = site.module
    ours = (kind for kind in type(module).__mro__ if kind.__module__.startswith("wlra_compress."))
    known: tuple[Any, ...] = (*ours, *site.operation.types())
    if parametrize.is_parametrized(module) or not isinstance(site.parameter, nn.Parameter):
        return "its weight is computed (weight norm, pruning or a parametrization)"
    if "forward" in vars(module) or all(type(module).forward is not kind.forward for kind in known):
        return "it has its own forward"
    if has_hooks(module):
        return "it has hooks, which a swap would lose"
    weight = site.parameter
    if type(weight) is not nn.Parameter or not weight.is_floating_point() or weight.itemsize < 2:
        return "its weight is quantized, sharded or complex"
    if any(owners[id(p)] > 1 for p in module.parameters()):
        return "it is tied to another module"
    return site.operation.obstacle(module) if weight.numel() else "it is empty"
