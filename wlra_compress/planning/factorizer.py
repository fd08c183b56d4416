"""From statistics to new layers: spectra for the budget, then one solve a site."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

from torch import nn

from wlra_compress.calibration.drift import Drift
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator, Tensors
from wlra_compress.errors import Error
from wlra_compress.layers import Site
from wlra_compress.layers.choice import DENSE, Choice
from wlra_compress.layers.forms import form_for
from wlra_compress.lowrank import singular_values
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.planning.auto import refit_dense, refit_in_order
from wlra_compress.planning.method import Evidence, Method, SolveOptions
from wlra_compress.planning.sources import StatisticsSource
from wlra_compress.progress import track
from wlra_compress.running.options import SeededRunOptions
from wlra_compress.scalars import all_finite

_NOT_REFITTED = "not refitted: it is called repeatedly, or not for every example"


@dataclass(frozen=True)
class Solved:
    layer: nn.Module
    error: float | None
    """The weighted error over the weighted norm. None for a refitted layer that stays dense."""
    note: str


@dataclass
class Factorizer:
    """Solves the sites of `source`. Processes share out the solves, and all get every result."""

    method: Method
    source: StatisticsSource
    trace: Trace
    comm: Communicator
    options: SolveOptions
    run: SeededRunOptions

    @property
    def sites(self) -> Mapping[str, Site]:
        return self.source.sites

    def priced(self, name: str, rank: int) -> tuple[Choice, int]:
        """Return the method's choice at `rank`, and its cost in numbers with any new bias."""
        site = self.sites[name]
        stores_weights = self.method.stores_weights and site.operation.takes_rows
        choice = Choice(rank, self.options.weight_rank * stores_weights)
        new_bias = site.shape[0] if self.method.adds_bias and site.bias is None else 0
        return choice, form_for(choice).numbers(site.shape, choice) + new_bias

    @cached_property
    def reached(self) -> list[str]:
        """The sites that have statistics."""
        if len(self.source.parts) > 1:
            # Finding out takes a pass for each part, so get the spectra from the same passes.
            return list(self.energies)
        return [name for name in self.sites if name in self.source.statistics(name)]

    def why_unreached(self, name: str) -> str:
        return self.source.why_missing if name in self.trace.positions else "no batch reaches it"

    @cached_property
    def energies(self) -> dict[str, list[float]]:
        """The squared weighted singular values of each site that has statistics."""
        found: dict[str, Tensors] = {}
        for names in self._rounds(self.sites, "Ranking", by_input=False):
            found |= self.comm.share({name: partial(self._spectrum, name) for name in names})
        return {name: found[name]["energies"].tolist() for name in self.sites if name in found}

    def solve(self, choices: Mapping[str, Choice]) -> dict[str, Solved]:
        """Make the layers. Where the source allows it, each makes up for those called before it."""
        solved: dict[str, Solved] = {}

        def solve_group(
            names: list[str], drifts: Mapping[str, Drift] | None
        ) -> dict[nn.Module, nn.Module]:
            work = {
                name: partial(self._tensors, name, choices[name], drifts[name] if drifts else None)
                for name in names
                if drifts or choices[name] != DENSE
            }
            for name, tensors in self.comm.share(work).items():
                note = (
                    _NOT_REFITTED
                    if drifts == {}
                    else self.source.statistics(name)[name].note or self.source.note
                )
                error = float(tensors.pop("error")) if "error" in tensors else None
                solved[name] = Solved(self._build(name, choices[name], tensors), error, note)
            return {self.sites[name].module: solved[name].layer for name in work}

        if any(choice != DENSE for choice in choices.values()):
            meter = self.source.meter(choices)
            refit_in_order(self._rounds(choices, "Solving", meter is not None), meter, solve_group)
        return solved

    def _rounds(self, wanted: Collection[str], label: str, by_input: bool) -> Iterator[list[str]]:
        """Yield the next sites: those that share an input, or one for each process."""
        rounds, size = [], self.comm.size
        for members in self.source.parts:
            names = [name for name in members if name in wanted]
            dealt = [names[start : start + size] for start in range(0, len(names), size)]
            rounds += self.trace.grouped(names) if by_input else dealt
        for names in track(rounds, label, self.run.progress):
            if known := [name for name in names if name in self.source.statistics(name)]:
                yield known

    def _evidence(self, name: str, drift: Drift | None) -> Evidence:
        site, statistics = self.sites[name], self.source.statistics(name)[name]
        moved = {
            key: t.to(site.parameter.device, site.dtype) for key, t in statistics.tensors.items()
        }
        statistics = replace(statistics, tensors=moved)
        return Evidence(site, statistics, drift, self.options, self.run.seed)

    def _spectrum(self, name: str) -> Tensors:
        with exact_arithmetic(self.sites[name].parameter.device):
            values = singular_values(self.method.pose(self._evidence(name, None)).weighted())
        return {"energies": values.cpu().double().square()}

    def _tensors(self, name: str, choice: Choice, drift: Drift | None) -> Tensors:
        with exact_arithmetic(self.sites[name].parameter.device):
            if choice.rank is None:
                return refit_dense(self._evidence(name, drift))
            return self.method.pose(self._evidence(name, drift)).solve(choice.rank, self.run.seed)

    def _build(self, name: str, choice: Choice, tensors: Tensors) -> nn.Module:
        site = self.sites[name]
        kept = {} if site.bias is None else {"bias": site.bias}
        new = site.adopt(form_for(choice).build(site, kept | tensors, choice._asdict()))
        if not all_finite(new.state_dict().values()):
            raise Error(
                f"The factors of layer {name!r} are not finite in {site.parameter.dtype}. "
                "Compress the model in float32, or leave the layer out with ignore=."
            )
        return new
