"""The sweeps over a model's blocks that measure it: one forward, and one backward."""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, overload

import torch

from wlra_compress.calibration.passes import is_large
from wlra_compress.calibration.running.reading import BatchReader, SeededRunOptions
from wlra_compress.calibration.scope import return_freed_memory
from wlra_compress.calibration.tables import users_of
from wlra_compress.distributed import Communicator, Tensors
from wlra_compress.options import GatherOptions, SolveOptions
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

_PAUSED_BYTES = 2**27
"""What the refit's paused passes may keep in memory."""
_TIDY_SECONDS = 2
"""A finished step leaves tensors in reference cycles. Collecting them takes a tenth of a second."""


@dataclass
class Sweeps:
    outline: Outline
    activations: ActivationStore
    dtype: torch.dtype
    whole_model: bool
    gather: GatherOptions
    solve: SolveOptions
    run: SeededRunOptions
    comm: Communicator
    steps: Steps = field(default_factory=Steps)

    def __post_init__(self) -> None:
        self.rest, *self.blocks = self.outline.stages
        self.workspace, self._large = self.activations.workspace, is_large(self.activations.model)
        users, self._tidied = users_of(self.outline.sites).items(), time.monotonic()
        self.saved_dtypes = {name: user.parameter.dtype for name, user in users}

    @overload
    def calibration(self, number: None, **options: Any) -> RestCalibration: ...

    @overload
    def calibration(self, number: int, **options: Any) -> BlockCalibration: ...

    def calibration(self, number: int | None, **options: Any) -> PartCalibration:
        """Return the passes over a block, or for None over the rest."""
        stage = self.rest if number is None else self.blocks[number]
        reader = BatchReader([], stage.part.module)
        known = reader, self.gather, self.run, self.comm, self.activations
        options["is_large"] = self._large
        calibration: PartCalibration
        if number is None:
            calibration = RestCalibration(*known, "rest", **options)
        else:
            calibration = BlockCalibration(*known, str(number), number=number, **options)
        calibration.trace, calibration.layers = stage.trace, stage.layers
        return calibration

    def problems(self, stage: PartOutline, calibration: PartCalibration) -> Problems:
        given = stage.sites, self.whole_model, calibration, auto.METHOD, self.solve.refit
        source = GatheredStatistics(*given, replay_bytes=_PAUSED_BYTES)
        return Problems(auto.METHOD, source, self.comm, self.solve, self.run, self.saved_dtypes)

    def check_memory(self) -> None:
        """Refuse now a `max_memory` that some part's statistics would not fit in."""
        for number, stage in [(None, self.rest), *enumerate(self.blocks)]:
            if stage.sites:
                self.problems(stage, self.calibration(number))

    def step(
        self,
        name: str,
        stage: PartOutline,
        work: Callable[[], Any],
        then: Callable[[Any], Any] | None = None,
    ) -> Any:
        """Return the result of the step `name`, from the workspace if it is done already.

        `work` runs with the stage's weights in memory. `then` gets its result once they are freed.
        """

        def loaded() -> Any:
            with stage.part.loaded(self.dtype):
                result = work()
            return then(result) if then else result

        if time.monotonic() - self._tidied > _TIDY_SECONDS:
            gc.collect()
            return_freed_memory()
            self._tidied = time.monotonic()
        with self.steps.doing(name, skipped=self.workspace.is_done(name)):
            return self.workspace.step(name, loaded)

    def forward(self) -> None:
        """Store the dense model's activations."""
        stream = None if self.workspace.is_done("forward-rest") else DENSE
        with self.rest.part.loaded(self.dtype):
            self.activations.enter(self.rest.layers, stream)
        # The default follows the free memory, and a job that goes on must group layers as it did.
        limit = self.workspace.step("forward-rest", self.calibration(None).limit)
        self.gather = replace(self.gather, max_memory=limit)
        for number, stage in enumerate(self.blocks):
            self.step(f"forward-{number}", stage, partial(self.calibration(number).advance, DENSE))

    def backward(self, job: SiteJob | None) -> dict[str, Tensors]:
        """Store the gradients, and do `job` for each site while its statistics are at hand."""
        start = self.calibration(None, starts_backward=True)
        self.step("backward-output", self.rest, start.send_back)
        found: dict[str, Tensors] = {}
        for number in [*reversed(range(len(self.blocks))), None]:
            stage = self.rest if number is None else self.blocks[number]
            name = f"backward-{'rest' if number is None else number}"
            keys = self.step(name, stage, partial(self._measure, name, stage, number, job))
            stored = self.workspace.read(name, None)
            found |= {site: {key: stored[f"{site}/{key}"] for key in keys[site]} for site in keys}
        return found

    def _measure(
        self, name: str, stage: PartOutline, number: int | None, job: SiteJob | None
    ) -> dict[str, list[str]]:
        options = {} if number is None else {"stores_gradients": True}
        calibration, found = self.calibration(number, **options), {}
        if job and stage.sites:
            found = self.problems(stage, calibration).for_each(job, "")
        if isinstance(calibration, BlockCalibration) and not calibration.has_stored:
            calibration.send_back()
        flat = {f"{site}/{key}": t for site, tensors in found.items() for key, t in tensors.items()}
        self.workspace.write(name, None, flat)
        return {site: list(tensors) for site, tensors in found.items()}


class SweptProblems(Problems):
    """Those of the whole model, for a plan. What takes statistics is done in a backward sweep."""

    def __init__(self, sweeps: Sweeps) -> None:
        outline, self._sweeps = sweeps.outline, sweeps
        source = StatisticsSource(outline.sites, outline.trace, sweeps.whole_model)
        source.parts = [list(stage.sites) for stage in outline.stages]
        source.why_missing = GatheredStatistics.why_missing
        super().__init__(auto.METHOD, source, sweeps.comm, sweeps.solve, sweeps.run)
        self.swept = False

    def for_each(self, job: SiteJob, label: str) -> dict[str, Tensors]:
        assert not self.swept, "a workspace keeps the results of one job"
        self.swept, found = True, self._sweeps.backward(job)
        return {name: found[name] for name in self.sites}
