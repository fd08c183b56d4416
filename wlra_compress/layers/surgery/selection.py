"""Picks the layers that the caller means."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

from torch import Tensor, nn

from wlra_compress.errors import Error, suggest, wrap_errors
from wlra_compress.layers import Site
from wlra_compress.options import Patterns


class NothingToCompress(Error):
    """No layer is selected. Another kind of size may select some."""


@dataclass(frozen=True)
class Inventory:
    """A model's sites, and its other layers, each under its first name."""

    modules: dict[str, nn.Module]
    """Every layer, in the model's order."""
    users: dict[str, Site]
    """The layers that have a weight matrix, whether or not it can be replaced."""
    sites: dict[str, Site]
    """The sites that can be replaced. A tied one has the name of its first user."""
    obstacles: dict[str, str]
    """Why each of the other layers cannot be replaced."""
    aliases: dict[str, str]
    """Every name of every layer, in the model's order, and the first name of that layer."""
    owners: dict[str, list[str]]
    """Further names that a pattern may match, such as an LSTM's, and the layers that they mean."""
    others: dict[str, tuple[Tensor, str]]
    """The large tensors that belong to no layer here, and why each stays as it is."""

    @property
    def traced(self) -> dict[str, Site]:
        """The layers to watch. An embedding that cannot be replaced may take any arguments."""
        users = self.users.items()
        return {n: u for n, u in users if not (u.operation.looks_up and n in self.obstacles)}

    def match(self, patterns: Patterns, argument: str) -> list[str]:
        """Return the layers that `patterns` pick. Each pattern must pick at least one."""
        several = isinstance(patterns, Iterable) and not isinstance(patterns, str)
        picked: set[str] = set()
        known = {name: [first] for name, first in self.aliases.items()}
        known |= {name: layers for name, layers in self.owners.items() if name not in known}
        for pattern in [] if patterns is None else patterns if several else [patterns]:
            if not isinstance(pattern, str):
                raise Error(f"{argument} holds {pattern!r}. Pass layer names or patterns as text.")
            # A full name means that layer alone, also where it is the ending of others.
            names = [pattern] if pattern in self.aliases else _matching(pattern, known)
            if not names:
                raise NothingToCompress(
                    f"`{argument}={pattern!r}` matches no layer.{suggest(pattern, known)} "
                    f"The model's layers begin with: {', '.join(list(known)[:8])}."
                )
            picked.update(first for name in names for first in known[name])
        return [name for name in self.aliases if name in picked]

    def ranks(self, asked: int | Mapping[str, int] | None, names: Iterable[str]) -> dict[str, int]:
        """Return the rank that was `asked` for each of `names`. A later pattern wins."""
        if not isinstance(asked, Mapping):
            return {name: int(asked) for name in names if asked}
        found = {n: int(rank) for key, rank in asked.items() for n in self.match(key, "rank")}
        return {name: found[name] for name in names if name in found}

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
        rebuilt = [name for name in read if name in self.users]
        reasons |= dict.fromkeys(rebuilt, "the model reads its weight, and would rebuild it")
        reasons |= dict.fromkeys(self.match(ignore, "ignore"), "ignored") | self.obstacles
        for site in self.sites.values():
            for name in [user.name for user in site.users if user.name in reasons]:
                reasons = {user.name: f"it is tied to {name!r}" for user in site.users} | reasons
        chosen = {name: site for name, site in self.sites.items() if name not in reasons}
        if not chosen:
            reasons |= {name: reason for name, (_, reason) in self.others.items()}
            listed = sorted(reasons.items(), key=lambda item: item[0] not in wanted)[:5]
            why = "; ".join(f"{name!r}: {reason}" for name, reason in listed)
            raise NothingToCompress(
                f"No layer is left to compress ({why}). Name others with `targets=`; "
                "`targets='*'` includes the output layer, and `shrink=` all other weights."
            )
        return chosen, reasons


def _matching(pattern: str, names: Iterable[str]) -> list[str]:
    if pattern.startswith("re:"):
        with wrap_errors(f"{pattern!r} is no regular expression", "Correct it, or use a glob."):
            expression = re.compile(pattern.removeprefix("re:"))
        return [name for name in names if expression.fullmatch(name)]
    # A name also picks the layers inside that module, and the layers whose names end in it.
    globs = (pattern, f"{pattern}.*", f"*.{pattern}")
    return [name for name in names if any(fnmatchcase(name, glob) for glob in globs)]
