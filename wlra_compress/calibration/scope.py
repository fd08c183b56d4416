"""Which layers one pass gathers statistics for, and how much memory those take."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import nn

from wlra_compress.byte_sizes import describe_bytes
from wlra_compress.calibration.options import GatherOptions, Needs
from wlra_compress.calibration.tables import tables_among, users_of
from wlra_compress.calibration.trace import Trace
from wlra_compress.errors import Error
from wlra_compress.layers import Site, take_inventory


@dataclass(frozen=True)
class Scope:
    groups: list[list[str]]
    """The names of `layers`, in groups that share the moments of one input."""
    layers: Mapping[str, Site]
    tables: Mapping[str, Site] = field(default_factory=dict)
    """The users of tables."""
    reserved: frozenset[str] = frozenset()
    """The layers that are gathered only in case a byte budget asks for them."""

    @classmethod
    def of(cls, sites: Mapping[str, Site], trace: Trace, tables: bool) -> "Scope":
        found = tables_among(sites, trace) if tables else {}
        layers = {name: site for name, site in sites.items() if name not in found}
        return cls(trace.grouped(layers), layers, users_of(found))

    @property
    def watched(self) -> dict[str, Site]:
        return {**self.layers, **self.tables}

    def nbytes(self, needs: Needs) -> int:
        """Size the statistics."""
        total = 0
        for user in self.tables.values():
            rows, columns = user.shape
            total += (2 * rows + columns * (columns + 1)) * user.dtype.itemsize
        for group in self.groups:
            inputs = self.layers[group[0]].shape[1]
            numbers = needs.inputs * inputs * (inputs + 1)
            for outputs in (self.layers[name].shape[0] for name in group):
                numbers += needs.fisher * outputs * inputs + needs.gradients * outputs * outputs
            total += numbers * self.layers[group[0]].dtype.itemsize
        return total

    def pieces(self) -> list["Scope"]:
        """Split into what must be gathered together: each table, then each group in call order."""
        later = {other.name for user in self.tables.values() for other in user.tied}
        tables = [Scope([], {}, users_of({n: t})) for n, t in self.tables.items() if n not in later]
        return tables + [Scope([g], {name: self.layers[name] for name in g}) for g in self.groups]

    def __or__(self, other: "Scope") -> "Scope":
        return Scope(
            self.groups + other.groups,
            {**self.layers, **other.layers},
            {**self.tables, **other.tables},
        )

    def split_to_fit(self, needs: Needs, limit: int) -> list["Scope"]:
        """Pack the pieces, in order, into the fewest parts whose statistics each fit in `limit`."""
        pieces = self.pieces()
        largest = max(pieces, key=lambda piece: piece.nbytes(needs))
        if (size := largest.nbytes(needs)) > limit:
            names = ", ".join(map(repr, largest.watched))
            raise Error(
                f"The statistics of {names} take {describe_bytes(size)}, and the limit is "
                f"{describe_bytes(limit)}. Pass max_memory={size} or more, leave that out with "
                "ignore=, or use method='svd_w', whose statistics are the size of the weights."
            )
        parts, spare = [], -1
        for piece in pieces:
            if piece.nbytes(needs) > spare:
                parts.append(Scope([], {}))
                spare = limit
            parts[-1] |= piece
            spare -= piece.nbytes(needs)
        return parts


def all_at_once(
    model: nn.Module, options: GatherOptions, trace: Trace, needs: Needs, limit: int
) -> Scope:
    """Select the layers for statistics that are all held at once, and refuse too many.

    What only a byte budget compresses is added in reserve, if it fits.
    """
    inventory = take_inventory(model, tables=True)
    sites, _ = inventory.select(options.targets, options.ignore, (), trace.read)
    # An output layer's Fisher is no larger than its weight, but its gradient covariance is as
    # wide as the vocabulary.
    outputs = () if needs.fisher or options.targets is not None else trace.outputs
    usual = {
        n: s
        for n, s in sites.items()
        if not (s.tied or s.shared_biases or s.operation.looks_up or n in outputs)
    }
    scope = Scope.of(usual, trace, tables=False)
    if usual and len(scope.split_to_fit(needs, limit)) > 1:
        total = scope.nbytes(needs)
        raise Error(
            f"The statistics take {describe_bytes(total)}, and the limit is "
            f"{describe_bytes(limit)}. Pass max_memory={total} or more, narrow targets=, or give "
            "the data to compress, which works through the layers a few at a time."
        )
    reserve = Scope.of({n: s for n, s in sites.items() if n not in usual}, trace, tables=True)
    if (scope | reserve).nbytes(needs) > limit:
        return scope
    return replace(scope | reserve, reserved=frozenset(reserve.watched))
