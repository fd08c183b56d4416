"""From statistics to new layers: spectra for the budget, then one solve a layer."""

import copy
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

from torch import nn

from wlra_compress.calibration.drift import Drift
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Team, Tensors
from wlra_compress.errors import Error
from wlra_compress.host import all_finite
from wlra_compress.layers import Adapter
from wlra_compress.lowrank import LowRankWeights, singular_values
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.planning.budget import Costs
from wlra_compress.planning.methods import Evidence, Method, refit_whole
from wlra_compress.planning.problems import Problem, solve
from wlra_compress.planning.sources import Source
from wlra_compress.progress import track

_NOT_REFITTED = "not refitted: it is called repeatedly, or not for every example"


@dataclass(frozen=True)
class Solved:
    layer: nn.Module
    error: float | None
    """None for a layer that was refitted and stays dense."""
    note: str


@dataclass
class Factorizer:
    """Solves the layers of `source`. A team shares out the solves, and all get every result."""

    method: Method
    source: Source
    trace: Trace
    team: Team
    weight_rank: int
    fisher_power: float
    seed: int
    progress: bool

    @property
    def layers(self) -> Mapping[str, Adapter]:
        return self.source.layers

    def costs(self, name: str, multiple: int) -> Costs:
        layer = self.layers[name]
        per_rank, fixed = sum(layer.shape), 0
        if self.method.stores_weights and layer.stores_weights:
            fixed += per_rank * self.weight_rank
        if self.method.refits and layer.module.bias is None:
            fixed += layer.shape[0]
        return Costs(layer.size, per_rank, fixed, multiple)

    @cached_property
    def reached(self) -> list[str]:
        """The layers that have statistics."""
        if len(self.source.parts) > 1:
            # Finding out takes a pass for each part, so get the spectra from the same passes.
            return list(self.energies)
        statistics = self.source.statistics(0)
        return [name for name in self.layers if name in statistics]

    def why_unreached(self, name: str) -> str:
        return self.source.gap if name in self.trace.positions else "no batch reaches it"

    @cached_property
    def energies(self) -> dict[str, list[float]]:
        """The squared weighted singular values of each layer that has statistics."""
        found: dict[str, Tensors] = {}
        for part, names in self._rounds(self.layers, "Ranking", by_input=False):
            found |= self.team.share({name: partial(self._spectrum, name, part) for name in names})
        return {name: found[name]["energies"].tolist() for name in self.layers if name in found}

    def solve(self, ranks: Mapping[str, int], whole: Collection[str]) -> dict[str, Solved]:
        """Make the layers. Where the source allows it, each makes up for those called before it.

        So do the dense layers in `whole`, which would otherwise pass all drift on.
        """
        solved: dict[str, Solved] = {}
        stand_ins: dict[nn.Module, nn.Module] = {}
        wanted = [*ranks, *whole] if ranks else []
        meter = self.source.meter(wanted)
        for part, names in self._rounds(wanted, "Solving", by_input=meter is not None):
            drifts = meter.measure(names, stand_ins) if meter and stand_ins else {}
            skipped = _NOT_REFITTED if meter and stand_ins and not drifts else ""
            work = {
                name: partial(self._tensors, name, part, drifts.get(name), ranks.get(name))
                for name in names
                if name in ranks or name in drifts
            }
            for name, tensors in self.team.share(work).items():
                note = skipped or self.source.statistics(part)[name].note
                error = float(tensors["error"]) if name in ranks else None
                solved[name] = Solved(self._build(name, tensors), error, note)
                stand_ins[self.layers[name].module] = solved[name].layer
        return solved

    def _rounds(
        self, wanted: Collection[str], label: str, by_input: bool
    ) -> Iterator[tuple[int, list[str]]]:
        """Yield a part and its next layers: those that share an input, or one for each process."""
        rounds, size = [], self.team.size
        for part, members in enumerate(self.source.parts):
            names = [name for name in members if name in wanted]
            dealt = [names[start : start + size] for start in range(0, len(names), size)]
            rounds += [
                (part, group) for group in (self.trace.grouped(names) if by_input else dealt)
            ]
        for part, names in track(rounds, label, self.progress):
            if known := [name for name in names if name in self.source.statistics(part)]:
                yield part, known

    def _pose(self, name: str, part: int, drift: Drift | None) -> Problem:
        layer, statistics = self.layers[name], self.source.statistics(part)[name]
        device = layer.parameter.device
        moved = {key: value.to(device, layer.dtype) for key, value in statistics.tensors.items()}
        statistics = replace(statistics, tensors=moved)
        weight_rank = self.weight_rank if layer.stores_weights else 1
        return self.method.pose(
            Evidence(layer, statistics, drift, weight_rank, self.fisher_power, self.seed)
        )

    def _spectrum(self, name: str, part: int) -> Tensors:
        with exact_arithmetic(self.layers[name].parameter.device):
            values = singular_values(self._pose(name, part, None).weighted())
        return {"energies": values.cpu().double().square()}

    def _tensors(self, name: str, part: int, drift: Drift | None, rank: int | None) -> Tensors:
        with exact_arithmetic(self.layers[name].parameter.device):
            if rank is not None:
                return solve(self._pose(name, part, drift), rank, self.seed)
            assert drift is not None
            return refit_whole(self.layers[name], drift)

    def _build(self, name: str, tensors: Tensors) -> nn.Module:
        old = self.layers[name]
        if "weight" in tensors:
            new = copy.deepcopy(old.module)
            new.load_state_dict(tensors, strict=False)
        else:
            weights = (
                LowRankWeights(tensors["rows"], tensors["columns"]) if "rows" in tensors else None
            )
            bias = tensors.get("bias", old.module.bias)
            new = old.build(tensors["left"], tensors["right"], bias, weights)
        old.adopt(new)
        if not all_finite(new.state_dict().values()):
            raise Error(
                f"The factors of layer {name!r} are not finite in {old.parameter.dtype}. "
                "Compress the model in float32, or leave the layer out with ignore=."
            )
        return new
