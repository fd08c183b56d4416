"""Where statistics come from: the caller, or passes over the caller's data."""

from collections.abc import Collection, Mapping

from wlra_compress.calibration import Calibration, LayerStatistics, Statistics
from wlra_compress.calibration.drift import DriftMeter
from wlra_compress.calibration.moments import FINE, ROUGH, Sampling
from wlra_compress.calibration.running.tensor_cache import TensorCache
from wlra_compress.calibration.scope import Scope
from wlra_compress.calibration.tables import tables_among, users_of
from wlra_compress.calibration.trace import Trace
from wlra_compress.errors import Error
from wlra_compress.layers import Site
from wlra_compress.pipeline.solving.method import Method
from wlra_compress.pipeline.solving.methods import method_named

_REPLAY_BYTES = 2 * 2**30


class StatisticsSource:
    """The statistics of sites, a part at a time. This one serves a method that needs none.

    With `tables`, the sites are those of a byte budget.
    """

    why_missing = "it has no statistics"
    """Why a layer that the model calls may still have no statistics."""
    note = ""
    """What the report says of every site that is solved from this source."""
    examples = 0.0

    def __init__(self, sites: Mapping[str, Site], trace: Trace, tables: bool) -> None:
        self.sites, self.trace = sites, trace
        self.tables = tables_among(sites, trace) if tables else {}
        self.parts = [list(sites)]

    def statistics(self, name: str) -> Mapping[str, LayerStatistics]:
        """Return the statistics of the part that holds the site `name`."""
        return {name: LayerStatistics(self.sites[name].shape, {})}

    def meter(self, names: Collection[str], done: Collection[str]) -> DriftMeter | None:
        """Return what measures drift while `names` are replaced, where a refit is possible.

        The layers that are `done` have been replaced before.
        """
        return None


class GivenStatistics(StatisticsSource):
    """Statistics that exist already."""

    def __init__(
        self, sites: Mapping[str, Site], tables: bool, statistics: Statistics, method: str
    ) -> None:
        super().__init__(sites, statistics.trace, tables)
        if not method_named(statistics.method).needs.covers(method_named(method).needs):
            raise Error(
                f"Statistics gathered for {statistics.method!r} do not serve `method={method!r}`. "
                f"Pass `method={statistics.method!r}`, or gather them with `method={method!r}`."
            )
        self._statistics = statistics.everything() if tables else statistics
        self.examples = statistics.examples
        for name, user in users_of(sites).items():
            if name in self._statistics and (shape := self._statistics[name].shape) != user.shape:
                raise Error(
                    f"Layer {name!r} is {user.shape}, but its statistics are for {shape}. "
                    "Gather statistics on this model."
                )

    def statistics(self, name: str) -> Mapping[str, LayerStatistics]:
        return self._statistics


class GatheredStatistics(StatisticsSource):
    """Statistics made on demand, for as many sites at a time as fit in the memory limit."""

    why_missing = "no gradient reaches it"

    def __init__(
        self,
        sites: Mapping[str, Site],
        tables: bool,
        calibration: Calibration,
        method: Method,
        refit: bool,
        replay_bytes: int = _REPLAY_BYTES,
    ) -> None:
        super().__init__(sites, calibration.trace, tables)
        scope, limit = Scope.of(sites, self.trace, tables), calibration.limit()

        def rows(name: str) -> float:
            return calibration.count_examples() * self.trace.positions.get(name, 1)

        if refit and (richer := method.with_refit):
            pieces = scope.sketched(richer.needs, limit, rows).pieces()
            if (needed := max(piece.nbytes(richer.needs) for piece in pieces)) <= limit:
                method = richer
            else:
                self.note = f"not refitted: that takes max_memory={needed}"
        self.method, self._calibration, self._refits = method, calibration, refit and method.refits
        scope = scope.sketched(method.needs, limit, rows)
        scratch, self._ranks = scope.scratch(method.needs), scope.ranks
        self._scopes = scope.split_to_fit(method.needs, limit, scratch)
        self.parts = [[n for n in (*p.tables, *p.layers) if n in sites] for p in self._scopes]
        self._places = {name: index for index, part in enumerate(self.parts) for name in part}
        spare = limit - scratch - scope.nbytes(method.needs)
        self._replay_bytes = min(replay_bytes, max(0, spare))
        self._density = FINE if tables else ROUGH
        self._held: dict[int, tuple[Statistics, TensorCache]] = {}

    def statistics(self, name: str) -> Statistics:
        return self._hold(name)[0]

    def meter(self, names: Collection[str], done: Collection[str]) -> DriftMeter | None:
        if not self._refits:
            return None
        tables = users_of({name: site for name, site in self.tables.items() if name in names})
        layers = [name for name in names if name not in tables]
        tables |= {name: self._calibration.layers[name] for name in done}
        options = self._row_weights, self._replay_bytes, self._ranks
        return DriftMeter(self._calibration, layers, tables, *options)

    def _row_weights(self, name: str) -> TensorCache:
        return self._hold(name)[1]

    def _hold(self, name: str) -> tuple[Statistics, TensorCache]:
        if (part := self._places[name]) not in self._held:
            self._held.clear()
            calibration, scope, needs = self._calibration, self._scopes[part], self.method.needs
            weights = TensorCache()
            if self._refits:
                sampling = Sampling(calibration.count_examples(), self._density)
                statistics = calibration.gather(scope, needs, weights, sampling)
            else:
                if len(self.parts) > 1:
                    calibration.keep()
                statistics = calibration.gather(scope, needs)
            self._held[part], self.examples = (statistics, weights), statistics.examples
        return self._held[part]
