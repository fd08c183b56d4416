"""Where statistics come from: the caller, or passes over the caller's data."""

from collections.abc import Collection, Mapping

from wlra_compress.calibration import Calibration, LayerStatistics, Statistics
from wlra_compress.calibration.batches import device_of
from wlra_compress.calibration.drift import DriftMeter
from wlra_compress.calibration.memory import split_to_fit, statistics_bytes
from wlra_compress.calibration.needs import needs_of
from wlra_compress.calibration.spool import Spool
from wlra_compress.errors import Error
from wlra_compress.layers import Adapter

_REPLAY_BYTES = 2 * 2**30


class Source:
    """The statistics of layers, a part at a time. This one serves a method that needs none."""

    gap = "it has no statistics"
    """Why a layer that the model calls may still have no statistics."""

    def __init__(self, layers: Mapping[str, Adapter]) -> None:
        self.layers = layers
        self.parts = [list(layers)]

    def statistics(self, part: int) -> Mapping[str, LayerStatistics]:
        return {name: LayerStatistics(layer.shape, {}) for name, layer in self.layers.items()}

    def meter(self, names: Collection[str]) -> DriftMeter | None:
        """Return what measures drift while `names` are replaced, where a refit is possible."""
        return None


class Given(Source):
    """Statistics that exist already."""

    def __init__(self, layers: Mapping[str, Adapter], statistics: Statistics, method: str) -> None:
        super().__init__(layers)
        if not needs_of(statistics.method).covers(needs_of(method)):
            raise Error(
                f"Statistics gathered for {statistics.method!r} do not serve method={method!r}. "
                f"Pass method={statistics.method!r}, or gather them with method={method!r}."
            )
        for name in (name for name in layers if name in statistics):
            if statistics[name].shape != layers[name].shape:
                raise Error(
                    f"Layer {name!r} is {layers[name].shape}, but its statistics are for "
                    f"{statistics[name].shape}. Gather statistics on this model."
                )
        self._statistics = statistics

    def statistics(self, part: int) -> Statistics:
        return self._statistics


class Gathered(Source):
    """Statistics made on demand, for as many layers at a time as fit in `limit` bytes."""

    gap = "no gradient reaches it"

    def __init__(
        self, layers: Mapping[str, Adapter], calibration: Calibration, limit: int, refits: bool
    ) -> None:
        super().__init__(layers)
        self._calibration, self._refits = calibration, refits
        groups, needs = calibration.trace.grouped(layers), calibration.needs
        self.parts = split_to_fit(groups, layers, needs, limit)
        spare = limit - sum(statistics_bytes(group, layers, needs) for group in groups)
        self._replay_room = min(_REPLAY_BYTES, max(0, spare))
        self._held: dict[int, tuple[Statistics, Spool]] = {}

    def statistics(self, part: int) -> Statistics:
        return self._hold(part)[0]

    def meter(self, names: Collection[str]) -> DriftMeter | None:
        if not self._refits:
            return None
        return DriftMeter(self._calibration, names, self._row_weights, self._replay_room)

    def _row_weights(self, name: str) -> Spool:
        return self._hold(next(i for i, part in enumerate(self.parts) if name in part))[1]

    def _hold(self, part: int) -> tuple[Statistics, Spool]:
        if part not in self._held:
            self._held.clear()
            if self._refits or len(self.parts) > 1:
                self._calibration.keep()
            layers = {name: self.layers[name] for name in self.parts[part]}
            weights = Spool(device_of(self._calibration.model))
            statistics = self._calibration.gather(layers, weights if self._refits else None)
            self._held[part] = statistics, weights
        return self._held[part]
