"""Finds the layers of a model that can be replaced, and those that the caller means."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

import torch
from torch import nn
from torch.nn.utils import parametrize

from wlra_compress.errors import Error, suggest, wrap_errors
from wlra_compress.layers.compressed import CompressedLayer, compressed_layers
from wlra_compress.layers.references import captured_modules, has_hooks
from wlra_compress.layers.site import Site, sites_of, tie_together
from wlra_compress.layers.swap import plain_name

Patterns: TypeAlias = str | Iterable[str] | None


class NothingToCompress(Error):
    """No layer is selected. Another kind of size may select some."""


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

    @property
    def traced(self) -> dict[str, Site]:
        """The layers to watch. An embedding that cannot be replaced may take any arguments."""
        return {
            n: u
            for n, u in self.users.items()
            if not (u.operation.looks_up and n in self.obstacles)
        }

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
                raise NothingToCompress(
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
        wanted = self.modules if targets is None else self.match(targets, "targets")
        reasons = {name: "not in targets" for name in self.users if name not in wanted}
        if targets is None:
            reasons |= {name: "the output layer" for name in outputs if name in self.sites}
        for names in ({user.name for user in site.users} for site in self.sites.values()):
            # Naming one user of a tied weight names it for all.
            if len(names) > 1 and not names.isdisjoint(wanted):
                reasons = {name: reason for name, reason in reasons.items() if name not in names}
        reasons |= {
            name: "the model reads its weight, and would rebuild it"
            for name in read
            if name in self.users
        }
        reasons |= dict.fromkeys(self.match(ignore, "ignore"), "ignored") | self.obstacles
        for site in self.sites.values():
            for name in [user.name for user in site.users if user.name in reasons]:
                reasons = {user.name: f"it is tied to {name!r}" for user in site.users} | reasons
        chosen = {name: site for name, site in self.sites.items() if name not in reasons}
        if not chosen:
            listed = sorted(reasons.items(), key=lambda item: item[0] not in wanted)[:5]
            why = "; ".join(f"{name!r}: {reason}" for name, reason in listed)
            raise NothingToCompress(
                f"No layer is left to compress ({why}). Name others with targets=; "
                "targets='*' includes the output layer."
            )
        return chosen, reasons


def take_inventory(model: nn.Module, tables: bool = False) -> Inventory:
    """List the layers of an unwrapped `model`. Embeddings and ties are sites only with `tables`."""
    if sites_of(model):
        raise Error(
            f"The model is itself one {type(model).__name__}, so there is no place to swap it. "
            "Pass torch.nn.Sequential(layer) with targets='0'."
        )
    inventory = Inventory({}, {}, {}, {}, {})
    first_names: dict[tuple[nn.Module, str], str] = {}
    inner = {
        part
        for layer in compressed_layers(model).values()
        for child in layer.children()
        for part in child.modules()
    }
    for path, module in model.named_modules(remove_duplicate=False):
        if _is_quantized(module):
            name = first_names.setdefault((module, ""), plain_name(path))
            inventory.aliases[plain_name(path)], inventory.modules[name] = name, module
            inventory.obstacles[name] = "it is quantized"
        for site in [] if module in inner else sites_of(module, plain_name(path)):
            if site.operation.looks_up and not tables:
                continue
            name = first_names.setdefault((module, site.attribute), site.name)
            inventory.aliases[site.name], inventory.modules[name] = name, module
            if any(nn.parameter.is_lazy(p) for p in module.parameters()):
                inventory.obstacles[name] = "it is lazy and has not run yet"
            else:
                inventory.users.setdefault(name, site)
    owners = Counter(
        id(p)
        for m in model.modules()
        if m not in inner
        for p in m.parameters(isinstance(m, CompressedLayer))
    )
    held = {
        m: f"the function {name!r} holds on to it"
        for m, name in captured_modules(model).items()
        if "forward" not in vars(m)
    }
    for part in model.modules():
        if isinstance(part, nn.MultiheadAttention):
            held[part.out_proj] = "MultiheadAttention reads its weight and never calls it"
    for site in tie_together(inventory.users.values()):
        reasons = {user.name: held.get(user.module) or _obstacle(user) for user in site.users}
        if any(reasons.values()) or _stays_tied(site, owners, tables):
            inventory.obstacles.update(
                {n: r or "it is tied to another module" for n, r in reasons.items()}
            )
        else:
            shared = (user.name for user in site.users if owners[id(user.bias)] > 1)
            inventory.sites[site.name] = replace(site, shared_biases=tuple(shared))
    if not inventory.aliases:
        raise NothingToCompress(
            f"{type(model).__name__} has no layer to compress. "
            "Pass a model that holds linear or convolutional layers. Embeddings take shrink=."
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


def _stays_tied(site: Site, owners: Counter[int], tables: bool) -> bool:
    """Tell whether a swap would undo a tie. Only a rounded matrix can serve several users."""
    if not tables:
        return any(owners[id(p)] > 1 for p in site.module.parameters())
    alike = all(user.operation.takes_rows and user.shape == site.shape for user in site.users)
    ways = {user.operation.to_matrix(torch.empty(1, 2, device="meta")).shape for user in site.users}
    return owners[id(site.parameter)] > len(site.users) or (
        bool(site.tied) and not (alike and len(ways) == 1)
    )


def _obstacle(site: Site) -> str:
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
    return site.operation.obstacle(module) if weight.numel() else "it is empty"
