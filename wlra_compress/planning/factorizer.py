"""From statistics to new layers: spectra for the budget, then one solve a site."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from torch import nn

from wlra_compress.calibration import LayerStatistics
from wlra_compress.calibration.drift import Drift
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator, Tensors
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers import Site
from wlra_compress.layers.choice import DENSE, Choice
from wlra_compress.layers.forms import form_for
from wlra_compress.lowrank import singular_values
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.planning.auto import refit_dense, refit_in_order
from wlra_compress.planning.method import ENOUGH_ROWS, Evidence, Method, SolveOptions
from wlra_compress.planning.objectives import Kronecker
from wlra_compress.planning.rounded import solve_rounded
from wlra_compress.planning.separable import Separable, highest_rank
from wlra_compress.planning.sources import StatisticsSource
from wlra_compress.planning.tables import pose_table
from wlra_compress.progress import track
from wlra_compress.running.options import SeededRunOptions
from wlra_compress.scalars import all_finite

_NOT_REFITTED = "not refitted: it is called repeatedly, or not for every example"
_FIX = "Compress the model in float32, or leave the layer out with ignore=."


@dataclass(frozen=True)
class Solved:
    layer: nn.Module
    error: float | None
    """The weighted error over the weighted norm. None for a refitted layer that stays dense."""
    note: str
    few_rows: int | None = None
    """The effective number of rows that it saw, if that is less than its inputs."""


@dataclass
class Factorizer:
    """Solves the sites of `source`. Processes share out the solves, and all get every result."""

    method: Method
    source: StatisticsSource
    comm: Communicator
    options: SolveOptions
    run: SeededRunOptions

    @property
    def sites(self) -> Mapping[str, Site]:
        return self.source.sites

    @property
    def trace(self) -> Trace:
        return self.source.trace

    def priced(self, name: str, rank: int) -> tuple[Choice, int]:
        """Return the method's choice at `rank`, and its cost in numbers with any new bias."""
        site = self.sites[name]
        stores_weights = self.method.stores_weights and site.operation.takes_rows
        choice = Choice(rank, self.options.weight_rank * stores_weights)
        new_bias = site.shape[0] * self._gains_bias(name)
        return choice, form_for(choice).numbers(site.shape, choice) + new_bias

    def factored(self, name: str, multiple: int) -> list[Choice]:
        """List the site's factors, plain and separable, that store fewer numbers than it does."""
        site, taps = self.sites[name], self.sites[name].operation.taps
        choices = [
            self.priced(name, rank)[0] for rank in range(multiple, min(site.shape) + 1, multiple)
        ]
        if taps > 1:
            ranks = range(multiple, highest_rank(site.shape, taps) + 1, multiple)
            choices += [Choice(rank, taps=taps) for rank in ranks]
        return [c for c in choices if form_for(c).numbers(site.shape, c) < site.numbers]

    def new_bias_bytes(self, name: str) -> int:
        """Count the bytes of the biases that a swap adds to the model."""
        site = self.sites[name]
        added = self._gains_bias(name) and name not in self.source.tables
        return (added + len(site.shared_biases)) * site.shape[0] * site.parameter.element_size()

    def saves_bytes(self, name: str, choice: Choice) -> bool:
        site = self.sites[name]
        nbytes = form_for(choice).nbytes(site.shape, choice, site.parameter.element_size())
        return nbytes + self.new_bias_bytes(name) < site.nbytes

    @cached_property
    def reached(self) -> list[str]:
        """The sites that have statistics."""
        if len(self.source.parts) > 1:
            # Finding out takes a pass for each part, so get the spectra from the same passes.
            return list(self.energies)
        return [name for name in self.sites if self.measured(name)]

    def why_unreached(self, name: str) -> str:
        traced = name in self.trace.positions or self.sites[name].operation.kind == "weight"
        return self.source.why_missing if traced else "no batch reaches it"

    @cached_property
    def energies(self) -> dict[str, list[float]]:
        """The squared weighted singular values of each site that has statistics."""

        def spectrum(name: str) -> Tensors:
            if not self.measured(name):
                return {}
            values = singular_values(self.method.pose(self._evidence(name)).weighted())
            return {"energies": values.cpu().double().square()}

        return {
            n: t["energies"].tolist() for n, t in self.for_each(spectrum, "Ranking").items() if t
        }

    @cached_property
    def separable_tails(self) -> dict[str, dict[int, list[float]]]:
        """The error at each rank of the sites that have separable factors, under their taps."""

        def tails(name: str) -> Tensors:
            site, taps = self.sites[name], self.sites[name].operation.taps
            if taps == 1 or not self.measured(name) or not (rank := highest_rank(site.shape, taps)):
                return {}
            return {str(taps): self._separable(name, None).tails(rank, self.run.seed)}

        if all(site.operation.taps == 1 for site in self.sites.values()):
            return {}
        found = self.for_each(tails, "Ranking separable factors")
        return {name: {int(k): t.tolist() for k, t in own.items()} for name, own in found.items()}

    def for_each(self, job: Callable[[str], Tensors], label: str) -> dict[str, Tensors]:
        """Share out a `job` for each site, a part of the statistics at a time."""
        found: dict[str, Tensors] = {}
        for names in self._rounds(self.sites, label, by_input=False):
            found |= self.comm.share({name: partial(self._exactly, job, name) for name in names})
        return {name: found[name] for name in self.sites}

    def measured(self, name: str) -> bool:
        """Tell whether there are statistics for the site."""
        statistics = self.source.statistics(name)
        return any(user.name in statistics for user in self.sites[name].users)

    def aim(self, name: str, drift: Drift | None = None) -> Kronecker:
        """Pose the site's problem for rounding. With no statistics, all entries count alike."""
        site, statistics = self.sites[name], self.source.statistics(name)
        users = [self._moved(site, statistics[u.name]) for u in site.users if u.name in statistics]
        if users and users[0].of_table:
            return pose_table(site.matrix(), users)
        if not users:
            return Kronecker(site.matrix())
        known = self._evidence(name, drift)
        # A layer may get few of the rows, as an expert does, or have few that matter.
        few = known.rows < site.shape[1]
        rows = min(self._rows(name), ENOUGH_ROWS * known.rows if few else math.inf)
        return self.method.pose(replace(known, rounding_rows=rows)).kronecker()

    def solve(self, choices: Mapping[str, Choice]) -> dict[str, Solved]:
        """Make a layer for each user of the sites. Where the source allows it, each is refitted."""
        solved: dict[str, Solved] = {}

        def solve_group(
            names: list[str], drifts: Mapping[str, Drift] | None
        ) -> dict[nn.Module, nn.Module]:
            # Nothing has drifted before the first new layer.
            drifts = drifts if solved else drifts or None
            known = {n: drifts[n] if drifts and self.measured(n) else None for n in names}
            work = {
                name: partial(self._exactly, partial(self._tensors, choices[name], drift), name)
                for name, drift in known.items()
                if (drift and solved and self.sites[name].takes_new_weights)
                or choices[name] != DENSE
            }
            stand_ins: dict[nn.Module, nn.Module] = {}
            for name, tensors in self.comm.share(work).items():
                error = float(tensors.pop("error")) if "error" in tensors else None
                layer, note = self._build(name, choices[name], tensors), self._note(name, drifts)
                solved[name] = Solved(layer, error, note, self._few_rows(name))
                for user in self.sites[name].tied:
                    twin = user.adopt(layer.for_user(user.operation, user.bias))
                    solved[user.name] = Solved(twin, None, f"tied to {name!r}")
                stand_ins |= {u.module: solved[u.name].layer for u in self.sites[name].users}
            return stand_ins

        if any(choice != DENSE for choice in choices.values()):
            meter = self.source.meter(choices)
            refit_in_order(self._rounds(choices, "Solving", meter is not None), meter, solve_group)
        return solved

    def _gains_bias(self, name: str) -> bool:
        site = self.sites[name]
        gains = self.method.adds_bias and site.centres and site.bias is None
        return gains and name not in self.trace.norms

    def _rounds(self, wanted: Collection[str], label: str, by_input: bool) -> Iterator[list[str]]:
        """Yield the next sites: those that share an input, or one for each process."""
        rounds, size = [], self.comm.size
        for members in self.source.parts:
            names = [name for name in members if name in wanted]
            if by_input:
                rounds += [[name] for name in names if name in self.source.tables]
                rounds += self.trace.grouped([n for n in names if n not in self.source.tables])
            else:
                rounds += [names[start : start + size] for start in range(0, len(names), size)]
        for names in track(rounds, label, self.run.progress):
            # All processes gather a part's statistics together, before any goes its own way.
            self.source.statistics(names[0])
            yield names

    def _exactly(self, job: Callable[[str], Tensors], name: str) -> Tensors:
        with exact_arithmetic(self.sites[name].parameter.device):
            return job(name)

    def _evidence(self, name: str, drift: Drift | None = None) -> Evidence:
        site, statistics = self.sites[name], self.source.statistics(name)[name]
        rows = self._effective_rows(name)
        return Evidence(
            site, self._moved(site, statistics), drift, self.options, self.run.seed, rows
        )

    def _effective_rows(self, name: str) -> float:
        rows = self.source.statistics(name)[name].rows
        return self._rows(name) if rows is None else rows

    def _rows(self, name: str) -> float:
        return self.source.examples * self.trace.positions.get(name, 1)

    def _moved(self, site: Site, statistics: LayerStatistics) -> LayerStatistics:
        place = site.parameter.device, site.dtype
        return replace(statistics, tensors={k: t.to(*place) for k, t in statistics.tensors.items()})

    def _tensors(self, choice: Choice, drift: Drift | None, name: str) -> Tensors:
        if choice.packed:
            return solve_rounded(
                self.aim(name, drift), choice, name in self.source.tables, self.run.seed
            )
        if choice.rank is None:
            return refit_dense(self._evidence(name, drift))
        problem = (
            self._separable(name, drift)
            if choice.taps > 1
            else self.method.pose(self._evidence(name, drift))
        )
        return problem.solve(choice.rank, self.run.seed)

    def _separable(self, name: str, drift: Drift | None) -> Separable:
        aim = self.method.pose(self._evidence(name, drift)).kronecker()
        return Separable.of(aim, self.sites[name].operation.taps)

    def _note(self, name: str, drifts: Mapping[str, Drift] | None) -> str:
        if not self.measured(name):
            return f"rounded by its plain weights: {self.why_unreached(name)}"
        if name in self.source.tables:
            return ""
        unfitted = drifts == {} and self.sites[name].operation.maps_rows
        note = self.source.statistics(name)[name].note
        return note or (_NOT_REFITTED if unfitted else self.source.note)

    def _few_rows(self, name: str) -> int | None:
        if not (self.method.needs.inputs and self.measured(name)) or name in self.source.tables:
            return None
        rows = self._effective_rows(name)
        return round(rows) if rows < self.sites[name].shape[1] else None

    def _build(self, name: str, choice: Choice, tensors: Tensors) -> Any:
        site, form = self.sites[name], form_for(choice)
        kept = {} if site.bias is None else {"bias": site.bias}
        with wrap_errors(f"Layer {name!r} cannot be stored as planned", _FIX):
            new = site.adopt(form.build(site, kept | tensors, form.entry(site.shape, choice)))
        if not all_finite(new.state_dict().values()):
            raise Error(
                f"The factors of layer {name!r} are not finite in {site.parameter.dtype}. {_FIX}"
            )
        return new
