"""A model with its data and the caller's options, and all that can be known before a size is."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

from torch import nn

from wlra_compress.calibration import Calibration, Needs, Statistics
from wlra_compress.calibration.arithmetic import count_arithmetic
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error
from wlra_compress.layers.dtypes import Dtypes
from wlra_compress.layers.surgery.folding import Folding
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.selection import Inventory
from wlra_compress.options import GatherOptions, Size, SolveOptions
from wlra_compress.pipeline.allocation.budgets import Budget, budgets_for
from wlra_compress.pipeline.allocation.estimates import Estimates
from wlra_compress.pipeline.solving.methods import method_named
from wlra_compress.pipeline.solving.problems import Problems
from wlra_compress.pipeline.solving.sources import (
    GatheredStatistics,
    GivenStatistics,
    StatisticsSource,
)


class Selection(NamedTuple):
    inventory: Inventory
    reasons: dict[str, str]
    """Why each layer that is not targeted stays as it is."""
    estimates: Estimates


@dataclass
class Job:
    model: nn.Module
    data: Statistics | Calibration
    gather: GatherOptions
    solve: SolveOptions
    run: SeededRunOptions
    comm: Communicator
    dtypes: Dtypes
    folding: Folding = field(default_factory=Folding)
    """The BatchNorms that are folded in `model` whenever this job runs."""

    def __post_init__(self) -> None:
        self.method, self.select = method_named(self.gather.method), cache(self._select)
        self.calibration = self.data if isinstance(self.data, Calibration) else None

    def distils(self, size: Size) -> bool:
        """Tell whether compressing to `size` ends with distillation.

        By default a large model is not distilled, since it gains little for the time it takes.
        """
        if not size.quantizes or self.calibration is None:
            return False
        epochs = size.distill_epochs
        return not self.calibration.large if epochs is None else epochs > 0

    def budgets(self, size: Size) -> list[Budget]:
        problems = self.select(size.whole_model).estimates.problems
        trace, folded = self.trace_for(size), self.folding.nbytes(self.dtypes)
        with self.dtypes.as_saved(self.model):
            return budgets_for(size, problems, self.model, trace, folded)

    def trace_for(self, size: Size) -> Trace:
        """Return the first batch's trace, or for `keep_flops` one that counts all the data."""
        return self.data.trace if size.keep_flops is None else self._counted_trace

    def _select(self, whole_model: bool) -> Selection:
        """Pick the sites to compress: for the `whole_model`, embeddings and output layers too."""
        gather, trace, method = self.gather, self.data.trace, self.method
        inventory = take_inventory(self.model, whole_model)
        outputs = () if whole_model else trace.outputs
        sites, reasons = inventory.select(gather.targets, gather.ignore, outputs, trace.read)
        if method.needs == Needs():
            source = StatisticsSource(sites, trace, whole_model)
        elif isinstance(self.data, Statistics):
            source = GivenStatistics(sites, whole_model, self.data, gather.method)
        else:
            source = GatheredStatistics(sites, whole_model, self.data, method, self.solve.refit)
            method = source.method
        problems = Problems(method, source, self.comm, self.solve, self.run, self.dtypes)
        return Selection(inventory, reasons, Estimates(problems))

    @cached_property
    def _counted_trace(self) -> Trace:
        """Statistics know only the layers' own multiply-adds, and not attention's."""
        if self.solve.weight_rank > 1:
            raise Error("A W above rank 1 saves no arithmetic. Leave weight_rank out.")
        if isinstance(self.data, Calibration):
            return count_arithmetic(self.data)
        if not (trace := self.data.trace).positions:
            raise Error("`keep_flops` counts on data. Pass some, even for `method='svd'`.")
        users = take_inventory(self.model, tables=True).users
        return replace(trace, positions=dict.fromkeys(users, 0.0) | trace.positions)
