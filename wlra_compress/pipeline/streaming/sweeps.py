"""The sweeps over a model's blocks that measure it: one forward, and one backward."""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from wlra_compress.calibration.memory import return_freed_memory
from wlra_compress.calibration.running.reading import BatchReader, SeededRunOptions
from wlra_compress.distributed import Communicator, Tensors
from wlra_compress.layers.dtypes import Dtypes
from wlra_compress.options import GatherOptions, Size, SolveOptions
from wlra_compress.pipeline.solving import auto
from wlra_compress.pipeline.solving.problems import Problems, SiteJob
from wlra_compress.pipeline.solving.sources import GatheredStatistics, StatisticsSource
from wlra_compress.pipeline.streaming.outline import Outline, PartOutline
from wlra_compress.pipeline.streaming.passes import (
    DENSE,
    ActivationStore,
    BlockCalibration,
    PartCalibration,
    RestCalibration,
)
from wlra_compress.progress import Steps

Passes = TypeVar("Passes", bound=PartCalibration)

_PAUSED_BYTES = 2**27
"""What the refit's paused passes may keep in memory."""
_TIDY_SECONDS = 2
"""A finished step leaves tensors in reference cycles. Collecting them takes a tenth of a second."""


@dataclass
class Sweeps:
    """Takes the parts of `outline` into memory in turn, under the caller's options."""

    outline: Outline
    activations: ActivationStore
    dtypes: Dtypes
    size: Size
    gather: GatherOptions
    solve: SolveOptions
    run: SeededRunOptions
    comm: Communicator
    steps: Steps = field(default_factory=Steps)

    def __post_init__(self) -> None:
        self.rest, *self.blocks = self.outline.stages
        self.workspace, self._tidied = self.activations.workspace, time.monotonic()
        self.dtype = self.dtypes.working

    def over_rest(self, **fields: Any) -> RestCalibration:
        """Return the passes over all that is outside of the blocks, with these further `fields`."""
        return self._over(self.rest, RestCalibration, label="rest", **fields)

    def over_block(self, number: int, **fields: Any) -> BlockCalibration:
        """Return the passes over the block `number`, with these further `fields`."""
        stage = self.blocks[number]
        return self._over(stage, BlockCalibration, label=str(number), number=number, **fields)

    def _over(self, stage: PartOutline, kind: type[Passes], **fields: Any) -> Passes:
        reader = BatchReader([], stage.part.module)
        calibration = kind(reader, self.gather, self.run, self.comm, self.activations, **fields)
        calibration.trace, calibration.layers = stage.trace, stage.layers
        return calibration

    def problems(self, stage: PartOutline, calibration: PartCalibration) -> Problems:
        """Pose the problems of the sites of `stage`, from the statistics of `calibration`."""
        given = stage.sites, self.size.whole_model, calibration, auto.METHOD, self.solve.refit
        source = GatheredStatistics(*given, replay_bytes=_PAUSED_BYTES)
        return Problems(auto.METHOD, source, self.comm, self.solve, self.run, self.dtypes)

    def check_max_memory(self) -> None:
        """Refuse now a `max_memory` that some part's statistics would not fit in."""
        passes = [self.over_rest(), *map(self.over_block, range(len(self.blocks)))]
        for stage, calibration in zip(self.outline.stages, passes, strict=True):
            if stage.sites:
                self.problems(stage, calibration)

    def step(self, name: str, work: Callable[[], Any]) -> Any:
        """Return the result of `work`, from the workspace if the step `name` is done already."""
        if time.monotonic() - self._tidied > _TIDY_SECONDS:
            gc.collect()
            return_freed_memory()
            self._tidied = time.monotonic()
        with self.steps.doing(name, skipped=self.workspace.is_done(name)):
            return self.workspace.step(name, work)

    def forward(self) -> None:
        """Store the dense model's activations."""
        stream = None if self.workspace.is_done("forward-rest") else DENSE
        with self.rest.part.loaded(self.dtype):
            self.activations.enter(self.rest.layers, stream)
        # The default follows the free memory, and a job that goes on must group layers as it did.
        limit = self.workspace.step("forward-rest", self.over_rest().limit)
        self.gather = replace(self.gather, max_memory=limit)
        for number, stage in enumerate(self.blocks):
            loaded, passes = stage.part.loaded(self.dtype), self.over_block(number)
            self.step(f"forward-{number}", loaded(partial(passes.advance, DENSE)))

    def backward(self, job: SiteJob | None) -> dict[str, Tensors]:
        """Store the gradients, and do `job` for each site while its statistics are at hand."""
        start = self.over_rest(starts_backward=True)
        self.step("backward-output", self.rest.part.loaded(self.dtype)(start.send_back))
        found: dict[str, Tensors] = {}
        for number, stage in reversed([*enumerate(self.blocks)]):
            found |= self._measure(stage, self.over_block(number, stores_gradients=True), job)
        return found | self._measure(self.rest, self.over_rest(), job)

    def _measure(
        self, stage: PartOutline, calibration: PartCalibration, job: SiteJob | None
    ) -> dict[str, Tensors]:
        name = f"backward-{calibration.label}"

        @stage.part.loaded(self.dtype)
        def work() -> dict[str, list[str]]:
            found = {}
            if job and stage.sites:
                found = self.problems(stage, calibration).for_each(job, "")
            if isinstance(calibration, BlockCalibration) and not calibration.has_stored:
                calibration.send_back()
            flat = {f"{site}/{key}": t for site, each in found.items() for key, t in each.items()}
            self.workspace.write(name, None, flat)
            return {site: list(tensors) for site, tensors in found.items()}

        keys, stored = self.step(name, work), self.workspace.read(name, None)
        return {site: {key: stored[f"{site}/{key}"] for key in keys[site]} for site in keys}


class SweptProblems(Problems):
    """The problems of all parts, for a plan. A job on their statistics makes a backward sweep."""

    def __init__(self, sweeps: Sweeps) -> None:
        outline, self._sweeps = sweeps.outline, sweeps
        source = StatisticsSource(outline.sites, outline.trace, sweeps.size.whole_model)
        source.parts = [list(stage.sites) for stage in outline.stages]
        source.why_missing = GatheredStatistics.why_missing
        super().__init__(auto.METHOD, source, sweeps.comm, sweeps.solve, sweeps.run, sweeps.dtypes)
        self.swept = False

    def for_each(self, job: SiteJob, label: str) -> dict[str, Tensors]:
        assert not self.swept, "a workspace keeps the results of one job"
        self.swept, found = True, self._sweeps.backward(job)
        return {name: found[name] for name in self.sites}
