"""Which layers one pass gathers statistics for, within the memory that those may take."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import nn

from wlra_compress.calibration.statistics import Needs
from wlra_compress.calibration.tables import tables_among, users_of
from wlra_compress.calibration.trace import Trace
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers import Site
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.options import GatherOptions
from wlra_compress.text import describe_bytes

_STATISTICS_COPIES, _MATRIX_COPIES, _TABLE_COPIES = 4, 12, 6
"""What a solve holds beside the statistics: copies of its own ones, and of its matrix or table."""
_WIDE, _VERY_WIDE, _LOPSIDED = 2048, 8192, 16
_LEAST_RANK, _USUAL_RANK = 64, 1024


@dataclass(frozen=True)
class Scope:
    """The layers and tables that one pass gathers statistics for."""

    groups: list[list[str]]
    """The names of `layers`, in groups that share the moments of one input."""
    layers: Mapping[str, Site]
    tables: Mapping[str, Site] = field(default_factory=dict)
    """The users of tables."""
    reserved: frozenset[str] = frozenset()
    """The layers that are gathered only in case a byte budget asks for them."""
    ranks: Mapping[str, int] = field(default_factory=dict)
    """The layers whose inputs' covariance is only sketched, each with the rank of its sketch."""

    @classmethod
    def of(cls, sites: Mapping[str, Site], trace: Trace, tables: bool) -> "Scope":
        """Group the `sites` as `trace` saw them called. With `tables`, set those apart."""
        found = tables_among(sites, trace) if tables else {}
        layers = {name: site for name, site in sites.items() if name not in found}
        return cls(trace.grouped(layers), layers, users_of(found))

    @property
    def watched(self) -> dict[str, Site]:
        """All layers that a pass must hook, by name."""
        return {**self.layers, **self.tables}

    def nbytes(self, needs: Needs) -> int:
        """Return the bytes of the statistics that a method `needs`."""
        total = 0
        for user in self.tables.values():
            rows, columns = user.shape
            total += (2 * rows + columns * (columns + 1)) * user.dtype.itemsize
        for group in self.groups:
            inputs = self.layers[group[0]].shape[1]
            numbers = needs.inputs * inputs * (self.ranks.get(group[0], inputs) + 1)
            for outputs in (self.layers[name].shape[0] for name in group):
                numbers += needs.fisher * outputs * inputs + needs.gradients * outputs * outputs
            total += numbers * self.layers[group[0]].dtype.itemsize
        return total

    def scratch(self, needs: Needs) -> int:
        """Return the bytes that the largest solve takes beside the statistics that it `needs`."""
        sizes = [0]
        for piece in self.pieces():
            copies = _TABLE_COPIES if piece.tables else _MATRIX_COPIES
            matrix = max(math.prod(s.shape) * s.dtype.itemsize for s in piece.watched.values())
            sizes.append(_STATISTICS_COPIES * piece.nbytes(needs) + copies * matrix)
        return max(sizes)

    def sketched(self, needs: Needs, limit: int, rows: Callable[[str], float]) -> "Scope":
        """Sketch the covariance of wide inputs that have few `rows`, or that take too much memory.

        That is more than the `limit`, or many times what their layer does.
        """
        ranks: dict[str, int] = {}
        for piece in self.pieces() if needs.inputs else ():
            sites = list(piece.layers.values())
            if not sites or (width := sites[0].shape[1]) <= _WIDE or sites[0].operation.taps > 1:
                continue
            # A sketch is exact for a little fewer rows than its rank.
            rank = int(1.25 * rows(sites[0].name)) + _LEAST_RANK
            if width > max(_VERY_WIDE, _LOPSIDED * sum(site.shape[0] for site in sites)):
                rank = min(rank, _USUAL_RANK)
            rank = width if 4 * rank > width else rank
            while True:
                tried = replace(
                    piece, ranks=dict.fromkeys(piece.layers, rank) if rank < width else {}
                )
                if tried.nbytes(needs) + tried.scratch(needs) <= limit:
                    ranks |= tried.ranks
                    break
                if (rank := min(width // 4, rank * 3 // 4)) < _LEAST_RANK:
                    break
        return replace(self, ranks=ranks)

    def pieces(self) -> list["Scope"]:
        """Split into what must be gathered together: each table, then each group in call order."""
        later = {other.name for user in self.tables.values() for other in user.tied}
        tables = [Scope([], {}, users_of({n: t})) for n, t in self.tables.items() if n not in later]
        return tables + [
            Scope([g], {n: self.layers[n] for n in g}, ranks=self.ranks) for g in self.groups
        ]

    def split_to_fit(self, needs: Needs, limit: int, scratch: int = 0) -> list["Scope"]:
        """Pack the pieces, in order, into the fewest parts that fit in `limit` beside `scratch`.

        A piece that fits only without the scratch space is a part by itself.
        """
        pieces = self.pieces()
        largest = max(pieces, key=lambda piece: piece.nbytes(needs))
        if (size := largest.nbytes(needs)) > limit:
            names = ", ".join(map(repr, largest.watched))
            raise Error(
                f"The statistics of {names} take {describe_bytes(size)}, and the limit is "
                f"{describe_bytes(limit)}. Pass `max_memory={size}` or more, leave that out with "
                "`ignore=`, or use `method='svd_w'`, whose statistics are the size of the weights."
            )
        parts, spare = list[list[Scope]](), -1
        for piece in pieces:
            if piece.nbytes(needs) > spare:
                parts.append([])
                spare = limit - scratch
            parts[-1].append(piece)
            spare -= piece.nbytes(needs)
        return [self._joined(part) for part in parts]

    def _joined(self, pieces: list["Scope"]) -> "Scope":
        return Scope(
            [group for piece in pieces for group in piece.groups],
            {name: layer for piece in pieces for name, layer in piece.layers.items()},
            {name: user for piece in pieces for name, user in piece.tables.items()},
            ranks=self.ranks,
        )


def all_at_once(
    model: nn.Module, options: GatherOptions, trace: Trace, needs: Needs, limit: int
) -> Scope:
    """Select the layers of `model` for statistics that are all held at once.

    `options` has the patterns, and `needs` the kinds of statistics. More bytes than `limit` are
    refused. What only a byte budget compresses is added in reserve, if it fits.
    """
    inventory = take_inventory(model, tables=True)
    sites, _ = inventory.select(options.targets, options.ignore, (), trace.read)
    # An output layer's Fisher is no larger than its weight, but its gradient covariance is as
    # wide as the vocabulary.
    outputs = () if needs.fisher or options.targets is not None else trace.outputs
    special = {n for n, s in sites.items() if s.tied or s.shared_biases or s.operation.looks_up}
    usual = {n: s for n, s in sites.items() if n not in special and n not in outputs}
    scope = Scope.of(usual, trace, tables=False)
    if usual and len(scope.split_to_fit(needs, limit)) > 1:
        total = scope.nbytes(needs)
        raise Error(
            f"The statistics take {describe_bytes(total)}, and the limit is "
            f"{describe_bytes(limit)}. Pass `max_memory={total}` or more, narrow `targets=`, or "
            "give the data to compress, which works through the layers a few at a time."
        )
    reserve = Scope.of({n: s for n, s in sites.items() if n not in usual}, trace, tables=True)
    if (both := scope._joined([scope, reserve])).nbytes(needs) > limit:
        return scope
    return replace(both, reserved=frozenset(reserve.watched))


def statistics_device(device: torch.device | str | None) -> torch.device | None:
    """Check the option `device`. None leaves each layer's statistics on the layer's device."""
    with wrap_errors(f"`device={device!r}` cannot hold statistics", "Pass 'cpu' or a GPU here."):
        return None if device is None else torch.empty(0, device=device).device
