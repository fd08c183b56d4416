"""Where statistics come from: the caller, or passes over the caller's data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch

from wlra_compress.calibration import Calibration, LayerStatistics, Statistics
from wlra_compress.calibration.batches import device_of
from wlra_compress.calibration.memory import split_to_fit, statistics_bytes
from wlra_compress.calibration.needs import needs_of
from wlra_compress.calibration.spool import Spool
from wlra_compress.errors import Error
from wlra_compress.layers import Adapter


@dataclass(frozen=True)
class Part:
    """The statistics of some layers."""

    statistics: Mapping[str, LayerStatistics]
    row_weights: Spool = field(default_factory=lambda: Spool(torch.device("cpu")))


class Given:
    """Statistics that exist already."""

    def __init__(self, statistics: Statistics, layers: Mapping[str, Adapter], method: str) -> None:
        if not needs_of(statistics.method).covers(needs_of(method)):
            raise Error(
                f"Statistics gathered for {statistics.method!r} do not serve method={method!r}. "
                f"Pass method={statistics.method!r}, or gather them with method={method!r}."
            )
        for name in (name for name in layers if name in statistics):
            if tuple(statistics[name].shape) != layers[name].shape:
                raise Error(
                    f"Layer {name!r} is {layers[name].shape}, but its statistics are for "
                    f"{statistics[name].shape}. Gather statistics on this model."
                )
        self.parts = [list(layers)]
        self._part = Part(statistics)

    def part(self, index: int) -> Part:
        return self._part


class Gathered:
    """Statistics made on demand, for as many layers at a time as fit in `limit` bytes."""

    def __init__(
        self, calibration: Calibration, layers: Mapping[str, Adapter], limit: int, refits: bool
    ) -> None:
        self._calibration, self._layers, self._refits = calibration, layers, refits
        groups = calibration.trace.grouped(layers)
        self.parts = split_to_fit(groups, layers, calibration.needs, limit)
        needed = sum(statistics_bytes(group, layers, calibration.needs) for group in groups)
        self.spare = max(0, limit - needed)
        """The bytes of `limit` that the statistics leave."""
        self._held: dict[int, Part] = {}

    def part(self, index: int) -> Part:
        if index not in self._held:
            self._held.clear()
            if self._refits or len(self.parts) > 1:
                self._calibration.keep()
            layers = {name: self._layers[name] for name in self.parts[index]}
            weights = Spool(device_of(self._calibration.model))
            statistics = self._calibration.gather(layers, weights if self._refits else None)
            self._held[index] = Part(statistics, weights)
        return self._held[index]
