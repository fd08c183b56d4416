"""Where statistics come from: the caller, or passes over the caller's data."""

from collections.abc import Collection, Mapping

from wlra_compress.calibration import Calibration, LayerStatistics, Statistics
from wlra_compress.calibration.drift import DriftMeter
from wlra_compress.calibration.memory import split_to_fit, statistics_bytes
from wlra_compress.errors import Error
from wlra_compress.layers import Site
from wlra_compress.planning.method import Method
from wlra_compress.planning.methods import method_named
from wlra_compress.running.batches import device_of
from wlra_compress.running.spool import Spool

_REPLAY_BYTES = 2 * 2**30


class StatisticsSource:
    """The statistics of sites, a part at a time. This one serves a method that needs none."""

    why_missing = "it has no statistics"
    """Why a layer that the model calls may still have no statistics."""

    note = ""
    """What the report says of every site that is solved from this source."""

    def __init__(self, sites: Mapping[str, Site]) -> None:
        self.sites = sites
        self.parts = [list(sites)]

    def statistics(self, name: str) -> Mapping[str, LayerStatistics]:
        """Return the statistics of the part that holds the site `name`."""
        return {name: LayerStatistics(self.sites[name].shape, {})}

    def meter(self, names: Collection[str]) -> DriftMeter | None:
        """Return what measures drift while `names` are replaced, where a refit is possible."""
        return None


class Given(StatisticsSource):
    """Statistics that exist already."""

    def __init__(self, sites: Mapping[str, Site], statistics: Statistics, method: str) -> None:
        super().__init__(sites)
        if not method_named(statistics.method).needs.covers(method_named(method).needs):
            raise Error(
                f"Statistics gathered for {statistics.method!r} do not serve method={method!r}. "
                f"Pass method={statistics.method!r}, or gather them with method={method!r}."
            )
        for name in (name for name in sites if name in statistics):
            if statistics[name].shape != sites[name].shape:
                raise Error(
                    f"Layer {name!r} is {sites[name].shape}, but its statistics are for "
                    f"{statistics[name].shape}. Gather statistics on this model."
                )
        self._statistics = statistics

    def statistics(self, name: str) -> Statistics:
        return self._statistics


class Gathered(StatisticsSource):
    """Statistics made on demand, for as many sites at a time as fit in `limit` bytes."""

    why_missing = "no gradient reaches it"

    def __init__(
        self, sites: Mapping[str, Site], calibration: Calibration, method: Method, refit: bool
    ) -> None:
        super().__init__(sites)
        groups, limit = calibration.trace.grouped(sites), calibration.limit()
        if refit and (richer := method.with_refit):
            if (needed := max(statistics_bytes(g, sites, richer.needs) for g in groups)) <= limit:
                method = richer
            else:
                self.note = f"not refitted: that takes max_memory={needed}"
        self.method, needs = method, method.needs
        self._calibration, self._refits = calibration, refit and method.refits
        self.parts = split_to_fit(groups, sites, needs, limit)
        spare = limit - sum(statistics_bytes(group, sites, needs) for group in groups)
        self._replay_bytes = min(_REPLAY_BYTES, max(0, spare))
        self._held: dict[int, tuple[Statistics, Spool]] = {}

    def statistics(self, name: str) -> Statistics:
        return self._hold(name)[0]

    def meter(self, names: Collection[str]) -> DriftMeter | None:
        if not self._refits:
            return None
        return DriftMeter(
            self._calibration, names, lambda name: self._hold(name)[1], self._replay_bytes
        )

    def _hold(self, name: str) -> tuple[Statistics, Spool]:
        part = next(index for index, names in enumerate(self.parts) if name in names)
        if part not in self._held:
            self._held.clear()
            if self._refits or len(self.parts) > 1:
                self._calibration.keep()
            sites = {name: self.sites[name] for name in self.parts[part]}
            weights = Spool(device_of(self._calibration.model))
            statistics = self._calibration.gather(
                sites, self.method.needs, weights if self._refits else None
            )
            self._held[part] = statistics, weights
        return self._held[part]
