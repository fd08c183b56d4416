"""From statistics to new layers: spectra for the budget, then one solve a layer."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration import LayerStatistics
from wlra_compress.calibration.drift import Drift, DriftMeter
from wlra_compress.calibration.state import full_precision
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Team
from wlra_compress.errors import Error
from wlra_compress.layers import Adapter, FactorizedLayer
from wlra_compress.lowrank import LowRankWeights, singular_values
from wlra_compress.planning.budget import Costs
from wlra_compress.planning.methods import Evidence, Method
from wlra_compress.planning.problems import Problem, solve
from wlra_compress.planning.sources import Gathered, Given
from wlra_compress.progress import track


@dataclass(frozen=True)
class Solved:
    layer: FactorizedLayer
    error: float
    note: str


@dataclass
class Factorizer:
    """Solves `layers` by one method. A team shares out the solves, and all get every result."""

    layers: Mapping[str, Adapter]
    method: Method
    source: Given | Gathered | None
    trace: Trace
    team: Team
    weight_rank: int
    fisher_power: float
    seed: int
    progress: bool

    def costs(self, name: str, multiple: int) -> Costs:
        layer = self.layers[name]
        per_rank = sum(layer.shape)
        fixed = (
            per_rank * self.weight_rank
            if self.method.stores_weights and layer.stores_weights
            else 0
        )
        if self.method.refits and layer.module.bias is None:
            fixed += layer.shape[0]
        return Costs(layer.size, per_rank, fixed, multiple)

    @property
    def reached(self) -> list[str]:
        """The layers that have statistics."""
        if self.source is None:
            return list(self.layers)
        if len(self.source.parts) > 1:
            return list(self.energies)
        return [name for name in self.layers if name in self.source.part(0).statistics]

    def why_unreached(self, name: str) -> str:
        if name not in self.trace.positions:
            return "no batch reaches it"
        return (
            "no gradient reaches it"
            if isinstance(self.source, Gathered)
            else "it has no statistics"
        )

    @cached_property
    def energies(self) -> dict[str, list[float]]:
        """The squared weighted singular values of each layer that has statistics."""
        found = {}
        for index, names in track(self._rounds(self.team.size), "Ranking", self.progress, None):
            found |= self.team.share({name: partial(self._spectrum, name, index) for name in names})
        return {name: found[name]["energies"].tolist() for name in self.layers if name in found}

    def solve(self, ranks: Mapping[str, int], meter: DriftMeter | None) -> dict[str, Solved]:
        """Make the layers, in call order. With a `meter`, each makes up for those before it."""
        solved: dict[str, Solved] = {}
        stand_ins: dict[nn.Module, nn.Module] = {}
        rounds = self._rounds(None if meter else self.team.size, ranks)
        total = len(self.trace.grouped(ranks)) if meter else -(-len(ranks) // self.team.size)
        for index, names in track(rounds, "Solving", self.progress, total):
            drifts: dict[str, Drift] = {}
            refits = meter is not None and bool(stand_ins)
            if meter and refits and self.source:
                drifts = meter.measure(names, stand_ins, self.source.part(index).row_weights)
            work = {
                name: partial(self._factors, name, index, drifts.get(name), ranks[name])
                for name in names
            }
            for name, tensors in self.team.share(work).items():
                note = self._statistics(name, index).note
                if refits and not drifts:
                    note = "not refitted: it is called repeatedly, or not for every example"
                solved[name] = Solved(self._build(name, tensors), float(tensors["error"]), note)
                stand_ins[self.layers[name].module] = solved[name].layer
        return solved

    def _rounds(
        self, size: int | None, wanted: Mapping[str, Any] | None = None
    ) -> Iterator[tuple[int, list[str]]]:
        """Yield a part's index and `size` of its layers, or else layers that share an input."""
        for index, part in enumerate(self.source.parts if self.source else [list(self.layers)]):
            names = [name for name in part if wanted is None or name in wanted]
            if names and self.source:
                names = [name for name in names if name in self.source.part(index).statistics]
            if size is None:
                yield from ((index, group) for group in self.trace.grouped(names))
            else:
                yield from ((index, names[at : at + size]) for at in range(0, len(names), size))

    def _statistics(self, name: str, index: int) -> LayerStatistics:
        if self.source is None:
            return LayerStatistics(self.layers[name].shape, {})
        return self.source.part(index).statistics[name]

    def _pose(self, name: str, index: int, drift: Drift | None) -> Problem:
        layer, statistics = self.layers[name], self._statistics(name, index)
        device = layer.parameter.device
        moved = {key: value.to(device, layer.dtype) for key, value in statistics.tensors.items()}
        statistics = replace(statistics, tensors=moved)
        weight_rank = self.weight_rank if layer.stores_weights else 1
        return self.method.pose(
            Evidence(layer, statistics, drift, weight_rank, self.fisher_power, self.seed)
        )

    def _spectrum(self, name: str, index: int) -> dict[str, Tensor]:
        with torch.no_grad(), full_precision(self.layers[name].parameter.device):
            values = singular_values(self._pose(name, index, None).weighted())
        energies = values.cpu().double().square()
        if not self.method.in_loss_units:
            energies /= energies.sum().clamp(min=1e-300)
        return {"energies": energies}

    def _factors(self, name: str, index: int, drift: Drift | None, rank: int) -> dict[str, Tensor]:
        with torch.no_grad(), full_precision(self.layers[name].parameter.device):
            return solve(self._pose(name, index, drift), rank, self.seed)

    def _build(self, name: str, tensors: dict[str, Tensor]) -> FactorizedLayer:
        old = self.layers[name]
        weights = LowRankWeights(tensors["rows"], tensors["columns"]) if "rows" in tensors else None
        bias = tensors.get("bias", old.module.bias)
        new = old.build(tensors["left"], tensors["right"], bias, weights)
        old.adopt(new)
        if not all(tensor.isfinite().all() for tensor in new.state_dict().values()):
            raise Error(
                f"The factors of layer {name!r} are not finite in {old.parameter.dtype}. "
                "Compress the model in float32, or leave the layer out with ignore=."
            )
        return new
