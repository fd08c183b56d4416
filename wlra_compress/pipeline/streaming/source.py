"""The source for a model that stays on disk, with one part in memory at a time.

A part is a block, or all that is outside of the blocks. A forward sweep stores the activations, a
backward sweep gives the statistics, and a last sweep solves. Each step is recorded in a workspace.
"""

import sys
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from wlra_compress.calibration.running.batches import Data
from wlra_compress.calibration.running.modes import seeded, trial_mode
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.calibration.scope import memory_limit
from wlra_compress.distributed import Communicator, Group
from wlra_compress.errors import Error, check_choice, marked, wrap_errors
from wlra_compress.layers import saved_bytes
from wlra_compress.layers.surgery.unfusing import unfused
from wlra_compress.lowrank.precision import DTYPES, dtype_for_passes
from wlra_compress.options import GatherOptions, Patterns, Size, SolveOptions, option
from wlra_compress.pipeline.allocation.budgets import budgets_for
from wlra_compress.pipeline.allocation.estimates import Estimates
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.steps import Result, Sink, Sites, SolvedBlocks, Source, run_steps
from wlra_compress.pipeline.streaming.chain import Chain
from wlra_compress.pipeline.streaming.forecast import Activations, Forecast, Shapes, free_disk
from wlra_compress.pipeline.streaming.inputs import StreamedBatches
from wlra_compress.pipeline.streaming.outline import Outline
from wlra_compress.pipeline.streaming.parts import REST, StoredWeights, parts_of
from wlra_compress.pipeline.streaming.passes import ActivationStore
from wlra_compress.pipeline.streaming.solver import BlockSolver, NextTokens, SolvedPart
from wlra_compress.pipeline.streaming.sweeps import Sweeps, SweptProblems
from wlra_compress.pipeline.streaming.workspace import Workspace
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.progress import Steps
from wlra_compress.text import parse_bytes
from wlra_compress.version import __version__

GOES_ON = "Run the same again, and it goes on from its last finished block."
_SHARES = {"forward": 1, "backward": 6, "solving": 9}
"""About how the time of a part is shared among the sweeps."""


@dataclass(frozen=True)
class StreamOptions:
    ignore: Patterns = option(None, "Patterns of layers to leave as they are.")
    device: torch.device | str = option("cpu", "Where the one block at a time is worked on.")
    dtype: str = option("auto", "What to compute in. The new files keep the dtype of the old.")
    max_memory: int | str | None = option(None, "The most for statistics and solves, as 2GB.")
    refit: bool = option(True, "Fit each layer to what the compressed layers before it give.")
    batch_size: int = option(128, "The size of batches made from a Dataset or from bare tensors.")
    seed: int = option(0, "The same seed gives the same result.")
    progress: bool = option(True, "Print what the job needs, and show a progress bar.")
    group: Group = option(None, "The process group to work in. False works alone.")


def _check_size(size: Size) -> None:
    size.check()
    if given := [
        n for n in ("max_drop", "validation", "keep_flops") if getattr(size, n) is not None
    ]:
        raise Error(
            f"{marked(given, ' and ')} cannot be streamed, as that runs the whole model. "
            "Pass `shrink=`, or compress the model in memory."
        )


class StreamedSource(Source[SolvedPart]):
    """A model in parts, for a result at `out`. A host's subclass reads its library's files."""

    next_tokens: NextTokens

    def __init__(
        self,
        out: Path,
        workspace: Path,
        size: Size,
        options: StreamOptions,
        targets: Patterns = None,
        biases: bool = True,
    ) -> None:
        _check_size(size)
        check_choice("dtype", options.dtype, DTYPES)
        with wrap_errors(f"`device={options.device!r}` cannot be used", "Try cpu, cuda or mps."):
            self._device = torch.zeros(1, device=options.device).device
        self.comm = Communicator(options.group, self._device)
        self.out, self.size, self._options = out, size, options
        ranks = list(size.rank) if isinstance(size.rank, dict) else None
        patterns = _listed(targets or ranks), _listed(options.ignore)
        self._gather = GatherOptions("auto", *patterns, None, options.max_memory, options.group)
        self._solve = SolveOptions(options.refit, biases)
        with self.comm.barrier_after(), torch.inference_mode(False):
            stored = self.open()
            self.model: nn.Module = stored.model
            self._chain = Chain(self.model)
            self._parts = parts_of(stored, self._chain.blocks, self._device)
        self._dtype = dtype_for_passes(options.dtype, stored.dtype, self._device)
        self.workspace = Workspace(workspace, self.comm)

    @abstractmethod
    def open(self) -> StoredWeights:
        """Build the model without its weights."""

    @abstractmethod
    def checksums(self) -> Mapping[str, str]:
        """Identify the files that the result depends on, so that no other job goes on from it."""

    def run(self, data: Data, check: CheckOptions, sink: Sink[SolvedPart, Result]) -> Result:
        """Read the data, cut the model and trace each part. Then compress it into `sink`."""
        options, comm, whole = self._options, self.comm, self.size.whole_model
        with comm.barrier_after(), seeded(options.seed, self._device):
            inputs = StreamedBatches(data, check.held_out, self.model, options.batch_size, comm)
            keeps_statistics, first = self._foresee(inputs), next(iter(inputs))
            parts = self._chain, self._parts
            outline = Outline(*parts, first, self._dtype, self._gather, whole, comm)
            stored = inputs, inputs.calibrating, self.workspace, keeps_statistics
            activations = ActivationStore(self.model, self._chain, *stored)
            run = SeededRunOptions(progress=False, seed=options.seed)
            known = self._dtype, whole, self._gather, self._solve, run, comm
            self._inputs, self.sweeps = inputs, Sweeps(outline, activations, *known)
            self._problems = SweptProblems(self.sweeps)
            return run_steps(self, sink)

    def sites(self) -> Sites:
        outline = self.sweeps.outline
        with unfused(outline.unfusings):
            budgets = budgets_for(self.size, self._problems, self.model, outline.trace)
        ranks = outline.inventory.ranks(self.size.rank, outline.sites)
        return Sites(Estimates(self._problems), budgets, ranks, outline.reasons)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Claim the workspace, and make the forward sweep."""
        self.sweeps.check_memory()
        with self.workspace.claimed(self._given()), self._steps() as steps:
            self.sweeps.steps = steps
            try:
                self.sweeps.forward()
                yield
            except KeyboardInterrupt as stop:
                stop.add_note(f"The job for {self.out} is unfinished. {GOES_ON}")
                raise

    def solve(self, plan: Plan, reserve: int, store: Callable[[SolvedPart], Any]) -> SolvedBlocks:
        # A plan that needed no estimates has made no backward sweep, and the solves need one.
        if not self._problems.swept:
            self.sweeps.backward(None)
        solver = BlockSolver(self.sweeps, plan, self.size, reserve, store, self.next_tokens)
        finished, distilled = solver.run(), ""
        if gains := [part.gain for part in finished if part.gain is not None]:
            distilled = (
                f"Distilling was tried on {len(gains)} of {len(finished) - 1} blocks, and removed "
                f"{sum(gains) / len(gains):.1%} of their error"
            )
        # The last part was judged while its weights were in memory.
        found, unchecked = finished[-1].verdict, Verdict(unmeasured=self._inputs.why_unchecked)
        verdict = found if found and found.measures else unchecked
        return SolvedBlocks([part.stored for part in finished], distilled, lambda: verdict)

    def _foresee(self, inputs: StreamedBatches) -> bool:
        """Say what the job needs, or refuse it. Return whether the disk can keep statistics."""
        comm, size, total = self.comm, self.size, saved_bytes(self.model)
        output = (
            total / (size.shrink or 1)
            if size.max_bytes is None
            else parse_bytes("max_bytes", size.max_bytes)
        )
        limit = memory_limit(self._options.max_memory, self._device)
        forecast = Forecast(self._shapes, self._dtype.itemsize, int(output), limit, Activations())
        held = sum(path.stat().st_size for path in self.workspace.folder.rglob("*.safetensors"))
        forecast.check(self._device, self.out, held)
        with self._parts[REST].loaded(self._dtype), trial_mode(self.model):
            entering = self._chain.first_input(partial(next(iter(inputs)).run_on_copy, self.model))
        rows, volumes = entering.shape[:-1].numel(), inputs.volumes
        batches = sum(comm.gather(sum(volumes))) / volumes[0]
        sizes = rows * max(volumes) / volumes[0], rows * batches, entering.nbytes * batches
        forecast = replace(forecast, activations=Activations(*map(int, sizes)))
        forecast.check(self._device, self.out, held)
        room = free_disk(self.out) + held - forecast.disk
        keeps_statistics = all(comm.gather(2 * forecast.statistics < room))
        if self._options.progress and not comm.rank:
            print(forecast.describe(self._device, comm.size, keeps_statistics), file=sys.stderr)
        return keeps_statistics

    @cached_property
    def _shapes(self) -> list[Shapes]:
        parts = self._parts.values()
        return [Shapes.of((m.shape for m in part.matrices), part.name != REST) for part in parts]

    def _steps(self) -> Steps:
        rest, *blocks = (part.operations(2**14) for part in self._shapes)
        sizes = {
            f"{k}-{n}": share * b for k, share in _SHARES.items() for n, b in enumerate(blocks)
        }
        ends = ("backward-output", "backward-rest", "solving-input", "solving-output")
        return Steps(sizes | dict.fromkeys(ends, 3 * rest), self._options.progress)

    def _given(self) -> dict[str, Any]:
        """Describe all that the result depends on."""
        options = vars(self._options) | vars(self._gather) | vars(self._solve)
        options["device"] = self._device.type
        named = ("targets", "ignore", "device", "max_memory", "refit", "biases", "seed")
        return (
            {name: repr(value) for name, value in vars(self.size).items()}
            | {name: repr(options[name]) for name in named}
            | {"dtype": str(self._dtype), "release": __version__, "processes": self.comm.size}
            # Only the first process compares, so the others need not read the files.
            | ({} if self.comm.rank else dict(self.checksums()))
            | {"data": self.comm.gather(self._inputs.checksum())}
        )


def _listed(patterns: Patterns) -> Any:
    return (
        list(patterns)
        if isinstance(patterns, Iterable) and not isinstance(patterns, str)
        else patterns
    )
