"""Poses each site's weighted problem from its statistics."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import torch

from wlra_compress.calibration import LayerStatistics
from wlra_compress.calibration.drift import Drift
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.distributed import Communicator, Tensors
from wlra_compress.layers import Site
from wlra_compress.layers.dtypes import Dtypes
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.options import SolveOptions
from wlra_compress.pipeline.solving.embeddings import pose_table
from wlra_compress.pipeline.solving.method import ENOUGH_ROWS, UNCLIPPED_DAMPING, Evidence, Method
from wlra_compress.pipeline.solving.objectives import Kronecker, Objective
from wlra_compress.pipeline.solving.separable import SeparableProblem
from wlra_compress.pipeline.solving.sources import StatisticsSource
from wlra_compress.progress import track

SiteJob: TypeAlias = Callable[["Problems", str], Tensors]


@dataclass
class Problems:
    """What to solve for each site of `source`. Processes share the work and the results."""

    method: Method
    source: StatisticsSource
    comm: Communicator
    options: SolveOptions
    run: SeededRunOptions
    dtypes: Dtypes

    def __post_init__(self) -> None:
        self.sites, self.tables = self.source.sites, self.source.tables
        self.trace = self.source.trace
        self._sharing = {name for group in self.trace.groups if len(group) > 1 for name in group}

    def saved_dtype(self, name: str) -> torch.dtype:
        """Return the dtype of the site's floats in the saved model, which it may not work in."""
        return self.dtypes.saved_dtype(self.sites[name].parameter)

    def objective(self, name: str, drift: Drift | None = None) -> Objective:
        """Pose the site's problem for factors in floats."""
        return self.method.pose(self.evidence(name, drift))

    def separable(self, name: str, drift: Drift | None = None) -> SeparableProblem:
        taps = self.sites[name].operation.taps
        return SeparableProblem(self.objective(name, drift).kronecker(), taps)

    def for_quantization(
        self, name: str, drift: Drift | None = None, entropy: bool = False
    ) -> Kronecker:
        """Pose it with one weighting a side. With no statistics, all entries count alike."""
        site, statistics = self.sites[name], self.source.statistics(name)
        users = [self._moved(site, statistics[u.name]) for u in site.users if u.name in statistics]
        share = UNCLIPPED_DAMPING if entropy else 1.0
        if users and users[0].of_table:
            return pose_table(site.matrix(), users, share)
        if not users:
            return Kronecker.plain(site.matrix())
        known = self.evidence(name, drift)
        # A layer may get few of the rows, as an expert does, or have few that matter.
        few = known.rows < site.shape[1]
        rows = min(self._rows(name), ENOUGH_ROWS * known.rows if few else math.inf)
        known = replace(known, quantization_rows=rows, damping_share=share)
        return self.method.pose(known).kronecker()

    def evidence(self, name: str, drift: Drift | None) -> Evidence:
        site, statistics = self.sites[name], self.source.statistics(name)[name]
        rows = self._rows(name) if statistics.rows is None else statistics.rows
        moved = self._moved(site, statistics)
        return Evidence(site, moved, drift, self.options, self.run.seed, rows, self._centres(name))

    def measured(self, name: str) -> bool:
        """Tell whether there are statistics for the site."""
        statistics = self.source.statistics(name)
        return any(user.name in statistics for user in self.sites[name].users)

    def has_unlike_inputs(self, name: str) -> bool:
        """Tell whether a linear layer's grid needs a scale for each column."""
        is_linear = self.sites[name].operation.takes_rows and name not in self.tables
        is_known = is_linear and name in self.source.statistics(name)
        return is_known and self.evidence(name, None).has_unlike_inputs()

    def why_unmeasured(self, name: str) -> str:
        traced = name in self.trace.positions or self.sites[name].operation.kind == "weight"
        return self.source.why_missing if traced else "no batch reaches it"

    def few_rows(self, name: str) -> int | None:
        """Return the effective number of rows that the site saw, if that is below its inputs."""
        if not (self.method.needs.inputs and self.measured(name)) or name in self.tables:
            return None
        rows = self.source.statistics(name)[name].rows
        rows = self._rows(name) if rows is None else rows
        return round(rows) if rows < self.sites[name].shape[1] else None

    def gains_bias(self, name: str) -> bool:
        """Tell whether the site gets a bias that it now lacks, for its mean error."""
        site = self.sites[name]
        gains = self.method.adds_bias and self._centres(name) and site.bias is None
        return gains and name not in self.trace.norms and name not in self.tables

    def blocks(self, wanted: Collection[str], label: str, by_input: bool) -> Iterator[list[str]]:
        """Yield the next sites in call order: those that share an input, or one a process."""
        blocks, size = [], self.comm.size
        for members in self.source.parts:
            names = [name for name in members if name in wanted]
            if by_input:
                blocks += [[name] for name in names if name in self.tables]
                blocks += self.trace.grouped([name for name in names if name not in self.tables])
            else:
                blocks += [names[start : start + size] for start in range(0, len(names), size)]
        for names in track(blocks, label, self.run.progress):
            # All processes gather a part's statistics together, before any goes its own way.
            self.source.statistics(names[0])
            yield names

    def share(self, job: Callable[[str], Tensors], names: Iterable[str]) -> dict[str, Tensors]:
        """Deal out a `job` for each of one block's sites."""

        def exactly(name: str) -> Tensors:
            with exact_arithmetic(self.sites[name].parameter.device):
                return job(name)

        return self.comm.share({name: partial(exactly, name) for name in names})

    def for_each(self, job: SiteJob, label: str) -> dict[str, Tensors]:
        found: dict[str, Tensors] = {}
        for names in self.blocks(self.sites, label, by_input=False):
            found |= self.share(partial(job, self), names)
        return {name: found[name] for name in self.sites}

    def _centres(self, name: str) -> bool:
        """Layers that share an input gain no bias: code that fuses them reads only weights."""
        site = self.sites[name]
        if site.bias is not None or name in self.trace.norms:
            return site.centres
        return site.centres and self.options.biases and name not in self._sharing

    def _rows(self, name: str) -> float:
        return self.source.examples * self.trace.positions.get(name, 1)

    def _moved(self, site: Site, statistics: LayerStatistics) -> LayerStatistics:
        place = site.parameter.device, site.dtype
        return replace(statistics, tensors={k: t.to(*place) for k, t in statistics.tensors.items()})
