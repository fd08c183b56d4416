"""Finds the layers of a model that can be replaced, and those that the caller means."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TypeAlias

from torch import nn
from torch.nn.utils import parametrize

from wlra_compress.errors import Error, explained, suggest
from wlra_compress.layers.adapters import Adapter, adapt
from wlra_compress.layers.references import captured_modules, has_hooks
from wlra_compress.layers.swap import plain_name

Patterns: TypeAlias = str | Iterable[str] | None


@dataclass(frozen=True)
class Inventory:
    """A model's layers, each under its first name."""

    modules: dict[str, nn.Module]
    """All of them, in the model's order."""
    adapters: dict[str, Adapter]
    """The layers that can be replaced."""
    obstacles: dict[str, str]
    """Why each of the others cannot."""
    aliases: dict[str, str]
    """Every name of every layer, in the model's order, and the first name of that layer."""

    @property
    def shown(self) -> dict[str, Adapter]:
        """The layers that have a matrix to show, whether or not they can be replaced."""
        adapters = {name: adapt(module) for name, module in self.modules.items()}
        return {name: a for name, a in adapters.items() if a and not _is_lazy(a.module)}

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
    ) -> tuple[dict[str, Adapter], dict[str, str]]:
        """Split the layers into those to work on, and the rest with the reason for each.

        `outputs` are the output layers, and `read` those whose weight the model uses itself.
        """
        wanted = self.adapters if targets is None else self.match(targets, "targets")
        reasons = {name: "not in targets" for name in self.adapters if name not in wanted}
        if targets is None:
            reasons |= {name: "the output layer" for name in outputs if name in self.adapters}
        reasons |= dict.fromkeys(read, "the model reads its weight, and would rebuild it")
        reasons |= dict.fromkeys(self.match(ignore, "ignore"), "ignored") | self.obstacles
        chosen = {name: layer for name, layer in self.adapters.items() if name not in reasons}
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
    if adapt(model):
        raise Error(
            f"The model is itself one {type(model).__name__}, so there is no place to swap it. "
            "Pass torch.nn.Sequential(layer) with targets='0'."
        )
    owners = Counter(id(p) for part in model.modules() for p in part.parameters(recurse=False))
    unused = {part.out_proj for part in model.modules() if isinstance(part, nn.MultiheadAttention)}
    inventory = Inventory({}, {}, {}, {})
    captured = captured_modules(model)
    first_names: dict[nn.Module, str] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        adapter, name = adapt(module), plain_name(path)
        if adapter is None and not _is_quantized(module):
            continue
        inventory.aliases[name] = first_names.setdefault(module, name)
        if first_names[module] != name:
            continue
        inventory.modules[name] = module
        if adapter is None:
            inventory.obstacles[name] = "it is quantized"
        elif module in unused:
            inventory.obstacles[name] = "MultiheadAttention reads its weight and never calls it"
        elif module in captured and "forward" not in vars(module):
            inventory.obstacles[name] = f"the function {captured[module]!r} holds on to it"
        elif obstacle := _obstacle(adapter, owners):
            inventory.obstacles[name] = obstacle
        else:
            inventory.adapters[name] = adapter
    if not inventory.aliases:
        raise Error(
            f"{type(model).__name__} has no layer to compress. "
            "Pass a model that holds Linear, Conv2d or Hugging Face Conv1D layers."
        )
    return inventory


def _matching(pattern: str, names: Iterable[str]) -> list[str]:
    if pattern.startswith("re:"):
        with explained(f"{pattern!r} is no regular expression", "Correct it, or use a glob."):
            expression = re.compile(pattern.removeprefix("re:"))
        return [name for name in names if expression.fullmatch(name)]
    # A name also picks the layers inside that module, and the layers whose names end in it.
    globs = (pattern, f"{pattern}.*", f"*.{pattern}")
    return [name for name in names if any(fnmatchcase(name, glob) for glob in globs)]


def _is_lazy(module: nn.Module) -> bool:
    return any(nn.parameter.is_lazy(p) for p in module.parameters())


def _is_quantized(module: nn.Module) -> bool:
    quantized = type(module).__module__.startswith("torch.ao.nn.") and hasattr(module, "scale")
    return quantized and hasattr(module, "weight")


def _obstacle(adapter: Adapter, owners: Counter[int]) -> str:
    module = adapter.module
    if _is_lazy(module):
        return "it is lazy and has not run yet"
    if parametrize.is_parametrized(module) or not isinstance(adapter.parameter, nn.Parameter):
        return "its weight is computed (weight norm, pruning or a parametrization)"
    if "forward" in vars(module) or all(
        type(module).forward is not kind.forward for kind in adapter.types()
    ):
        return "it has its own forward"
    if has_hooks(module):
        return "it has hooks, which a swap would lose"
    weight = adapter.parameter
    if type(weight) is not nn.Parameter or not weight.is_floating_point() or weight.itemsize < 2:
        return "its weight is quantized, sharded or complex"
    if any(owners[id(p)] > 1 for p in module.parameters()):
        return "it is tied to another module"
    return adapter.obstacle() if weight.numel() else "it is empty"
