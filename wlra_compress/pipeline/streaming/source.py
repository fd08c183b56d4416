"""The source for a model that stays on disk, with one part in memory at a time.

A part is a block, or all that is outside of the blocks. A forward sweep stores the activations, a
backward sweep gives the statistics, and a last sweep solves. Each step is recorded in a workspace.
"""

import sys
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch

from wlra_compress.calibration.memory import memory_needed
from wlra_compress.calibration.running.batches import Data
from wlra_compress.calibration.running.modes import seeded, trial_mode
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error, check_choice, wrap_errors
from wlra_compress.layers.dtypes import Dtypes
from wlra_compress.layers.surgery.unfusing import unfused
from wlra_compress.lowrank.precision import DTYPES
from wlra_compress.options import GatherOptions, Patterns, Size, SolveOptions
from wlra_compress.pipeline.allocation.budgets import budgets_for
from wlra_compress.pipeline.allocation.estimates import Estimates
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.own_text import OwnText
from wlra_compress.pipeline.steps import Result, Sink, Sites, SolvedBlocks, Source, run_steps
from wlra_compress.pipeline.streaming.chain import Chain
from wlra_compress.pipeline.streaming.data import StreamedData
from wlra_compress.pipeline.streaming.eight_bits import in_8_bits
from wlra_compress.pipeline.streaming.forecast import Forecast, check_memory
from wlra_compress.pipeline.streaming.outline import Outline
from wlra_compress.pipeline.streaming.parts import REST, StoredWeights, parts_of
from wlra_compress.pipeline.streaming.passes import ActivationStore
from wlra_compress.pipeline.streaming.solver import BlockSolver, SolvedPart
from wlra_compress.pipeline.streaming.sweeps import Sweeps, SweptProblems
from wlra_compress.pipeline.streaming.workspace import Workspace
from wlra_compress.pipeline.verdict.judge import Sampler
from wlra_compress.progress import Steps
from wlra_compress.storage.folder import UNFINISHED
from wlra_compress.version import __version__

_SHARES = {"forward": 1, "backward": 6, "solving": 9}
"""About how the time of a part is shared among the sweeps."""
_IN_MEMORY_ONLY = {"max_drop", "validation", "keep_flops", "method", "weight_rank", "fisher_power"}
_IN_MEMORY_ONLY |= {"loss", "reduction", "batch_dim", "forward"}


@dataclass
class StreamedSource(Source[SolvedPart]):
    """The model `name`, in parts, for a result at `out`. A host's subclass reads its files.

    The parts compute in `dtype`, on `gather.device`. The other options are those of `compress`.
    """

    name: str
    out: Path
    dtype: str
    size: Size
    gather: GatherOptions
    solving: SolveOptions
    running: SeededRunOptions

    sampler: ClassVar[Sampler]

    def __post_init__(self) -> None:
        self._check_options()
        device = self.gather.device or "cpu"
        with wrap_errors(f"`device={device!r}` cannot be used", "Try cpu, cuda or mps."):
            self._device = torch.zeros(1, device=device).device
        self.comm = Communicator(self.gather.group, self._device)
        ranks = list(self.size.rank) if isinstance(self.size.rank, Mapping) else None
        targets, ignore = _listed(self.gather.targets or ranks), _listed(self.gather.ignore)
        self.gather = replace(self.gather, targets=targets, ignore=ignore, device=None)
        with self.comm.barrier_after(), torch.inference_mode(False):
            stored = self.open()
            self.model, self._chain = stored.model, Chain(stored.model)
            self._parts = parts_of(stored, self._chain.blocks, self._device)
        self._dtypes = Dtypes.of(self.model, self.dtype, self._device)
        self.workspace = Workspace(self.work_folder(), self.comm)

    @abstractmethod
    def open(self) -> StoredWeights:
        """Build the model without its weights."""

    @abstractmethod
    def checksums(self) -> dict[str, str]:
        """Identify the files that the result depends on, so that no other job goes on from it."""

    def work_folder(self) -> Path:
        """Return where the job keeps its work until it ends."""
        return self.out / UNFINISHED

    def compress(
        self, data: Data | OwnText | None, check: CheckOptions, sink: Sink[SolvedPart, Result]
    ) -> Result:
        """Calibrate on `data`, compress into `sink`, and judge as `check` says.

        With no data, a language model samples its own.
        """
        comm, size, dtype, rest = self.comm, self.size, self._dtypes.working, self._parts[REST]
        with comm.barrier_after(), seeded(self.running.seed, self._device):
            data, seed = OwnText() if data is None else data, self.running.seed + comm.rank
            self._data = StreamedData(
                self.model, data, check, replace(self.running, seed=seed), comm
            )
            activations = ActivationStore(
                self.model, self._chain, self.workspace, *self._data.drafted()
            )
            largest = max(part.weights for part in self._parts.values())
            check_memory(memory_needed(largest, dtype), self._device)
            first = next(iter(activations))
            with rest.loaded(dtype), trial_mode(self.model):
                entering = self._chain.first_input(partial(first.run_on_copy, self.model))
            outline = Outline(
                self._chain, self._parts, first, dtype, self.gather, size.whole_model, comm
            )
            options = size, self.gather, self.solving, replace(self.running, progress=False)
            self.sweeps = Sweeps(outline, activations, self._dtypes, *options, comm)
            self._problems = SweptProblems(self.sweeps)
            self._announce(Forecast(self.sweeps, entering, self._device))
            return run_steps(self, sink)

    def sites(self) -> Sites:
        outline = self.sweeps.outline
        with unfused(outline.unfusings):
            budgets = budgets_for(self.size, self._problems, self.model, outline.trace)
        ranks = outline.inventory.ranks(self.size.rank, outline.sites)
        return Sites(Estimates(self._problems), budgets, ranks, outline.reasons)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Claim the workspace, sample any text, and make the forward sweep."""
        self.sweeps.check_max_memory()
        activations, running = self.sweeps.activations, (self._dtypes.working, self._device)
        with self.workspace.claimed(self._given()):
            try:
                sampled = self._data.sampled(self.workspace, in_8_bits(self._parts, *running))
                activations.batches, activations.held_out, activations.own_text = sampled
                with self._steps() as self.sweeps.steps:
                    self.sweeps.forward()
                    yield
            except KeyboardInterrupt as stop:
                stop.add_note(
                    f"The job for {self.out} is unfinished. Run the same again, and it goes on "
                    "from its last finished block."
                )
                raise

    def solve(self, plan: Plan, reserve: int, store: Callable[[SolvedPart], Any]) -> SolvedBlocks:
        # A plan that needed no estimates has made no backward sweep, and the solves need one.
        if not self._problems.swept:
            self.sweeps.backward(None)
        return BlockSolver(self.sweeps, plan, reserve, store, type(self).sampler).run()

    def _check_options(self) -> None:
        for group in (self.size, self.gather, self.solving, self.running):
            for name in sorted(_IN_MEMORY_ONLY & vars(group).keys()):
                if repr(getattr(group, name)) != repr(getattr(type(group), name)):
                    raise Error(
                        f"`{name}` cannot be streamed, as it needs the whole model in memory. "
                        "Leave it out."
                    )
        self.size.check()
        self.size.require("A streamed job")
        check_choice("dtype", self.dtype, DTYPES)

    def _announce(self, forecast: Forecast) -> None:
        """Say what the job needs, or refuse it. Decide whether the disk keeps the statistics."""
        self._forecast = forecast
        check_memory(forecast.memory, self._device)
        roomy = 2 * forecast.statistics < forecast.spare_disk(self.workspace.folder)
        self.sweeps.activations.keeps_statistics = keeps = all(self.comm.gather(roomy))
        if self.running.progress and not self.comm.rank:
            print(forecast.describe(keeps), file=sys.stderr)

    def _steps(self) -> Steps:
        rest, *blocks = self._forecast.operations
        sizes = {
            f"{sweep}-{number}": share * block
            for sweep, share in _SHARES.items()
            for number, block in enumerate(blocks)
        }
        ends = ("backward-output", "backward-rest", "solving-input", "solving-output")
        return Steps(sizes | dict.fromkeys(ends, 3 * rest), self.running.progress)

    def _given(self) -> dict[str, Any]:
        """Describe all that the result depends on."""
        options = vars(self.size) | vars(self.gather) | vars(self.solving)
        options |= {"device": self._device.type, "dtype": self._dtypes.working}
        options["seed"] = self.running.seed
        return (
            {name: repr(value) for name, value in options.items() if name != "group"}
            | {"release": __version__, "processes": self.comm.size}
            # Only the first process compares, so the others need not read the files.
            | ({} if self.comm.rank else self.checksums())
            | {"data": self.comm.gather(self.sweeps.activations.checksum())}
        )


def _listed(patterns: Patterns) -> Patterns:
    return patterns if patterns is None or isinstance(patterns, str) else list(patterns)
