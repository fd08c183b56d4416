"""What streamed jobs share, whatever they write: the options, the outline and the workspace."""

import sys
from collections.abc import Iterable, Iterator, Mapping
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
from wlra_compress.hosts.transformers.models import config_of
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.layers import saved_bytes
from wlra_compress.lowrank.precision import DTYPES, dtype_for_passes
from wlra_compress.options import GatherOptions, Patterns, Size, SolveOptions, option
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.streaming.chain import Chain
from wlra_compress.pipeline.streaming.forecast import Activations, Forecast, Shapes, free_disk
from wlra_compress.pipeline.streaming.inputs import StreamedBatches
from wlra_compress.pipeline.streaming.outline import Outline
from wlra_compress.pipeline.streaming.parts import REST, parts_of
from wlra_compress.pipeline.streaming.passes import ActivationStore
from wlra_compress.pipeline.streaming.sweeps import Sweeps
from wlra_compress.pipeline.streaming.workspace import Workspace
from wlra_compress.progress import Steps
from wlra_compress.storage.folder import checksum, fields_checksum
from wlra_compress.text import parse_bytes
from wlra_compress.version import __version__

GOES_ON = "Run the same again, and it goes on from its last finished block."
_SHARES = {"forward": 1, "backward": 6, "solving": 9}
"""About how the time of a part is shared among the sweeps."""


@dataclass(frozen=True)
class StreamOptions:
    targets: Patterns = option(None, "Names, globs or re: patterns of the layers to compress.")
    ignore: Patterns = option(None, "Patterns of layers to leave as they are.")
    device: torch.device | str = option("cpu", "Where the one block at a time is worked on.")
    dtype: str = option("auto", "What to compute in. The new files keep the dtype of the old.")
    max_memory: int | str | None = option(None, "The most for statistics and solves, as 2GB.")
    refit: bool = option(True, "Fit each layer to what the compressed layers before it give.")
    biases: bool = option(True, "Let a layer that has no bias gain one, for its mean error.")
    batch_size: int = option(128, "The size of batches made from a Dataset or from bare tensors.")
    seed: int = option(0, "The same seed gives the same result.")
    progress: bool = option(True, "Print what the job needs, and show a progress bar.")
    group: Group = option(None, "The process group to work in. False works alone.")


def check_size(size: Size) -> None:
    size.check()
    if given := [
        n for n in ("max_drop", "validation", "keep_flops") if getattr(size, n) is not None
    ]:
        raise Error(
            f"{marked(given, ' and ')} cannot be streamed, as that runs the whole model. "
            "Pass `shrink=`, or compress the model in memory."
        )


class Stream:
    """What all streamed jobs share: a model in parts, its sweeps, and a `workspace` for `out`."""

    def __init__(
        self, name: str, out: Path, workspace: Path, size: Size, options: StreamOptions
    ) -> None:
        check_size(size)
        check_choice("dtype", options.dtype, DTYPES)
        with wrap_errors(f"`device={options.device!r}` cannot be used", "Try cpu, cuda or mps."):
            self._device = torch.zeros(1, device=options.device).device
        self._comm = Communicator(options.group, self._device)
        self._out, self._size, self._options = out, size, options
        ranks = list(size.rank) if isinstance(size.rank, dict) else None
        targets, ignore = map(_listed, (options.targets or ranks, options.ignore))
        self._gather = GatherOptions(
            "auto", targets, ignore, None, options.max_memory, options.group
        )
        with self._comm.barrier_after(), torch.inference_mode(False):
            self._stored = StoredModel(name)
            self.model: nn.Module = self._stored.model
            self._chain = Chain(self.model)
            self._parts = parts_of(self._stored, self._chain.blocks, self._device)
        self._dtype = dtype_for_passes(options.dtype, self._stored.dtype, self._device)
        self._workspace = Workspace(workspace, self._comm)

    @contextmanager
    def outlined(self, data: Data, check: CheckOptions) -> Iterator[tuple[StreamedBatches, Sweeps]]:
        """Read the data, cut the model, and trace each part. Nothing is written yet."""
        options, comm, whole = self._options, self._comm, self._size.whole_model
        with comm.barrier_after(), seeded(options.seed, self._device):
            inputs = StreamedBatches(data, check.held_out, self.model, options.batch_size, comm)
            keeps_statistics, first = self._foresee(inputs), next(iter(inputs))
            outline = Outline(
                self._chain, self._parts, first, self._dtype, self._gather, whole, comm
            )
            stored = inputs, inputs.calibrating, self._workspace, keeps_statistics
            solve = SolveOptions(options.refit, options.biases)
            run = SeededRunOptions(progress=False, seed=options.seed)
            activations = ActivationStore(self.model, self._chain, *stored)
            known = self._dtype, whole, self._gather, solve, run, comm
            yield inputs, Sweeps(outline, activations, *known)

    @contextmanager
    def working(
        self, inputs: StreamedBatches, sweeps: Sweeps, given: Mapping[str, Any]
    ) -> Iterator[None]:
        """Claim the workspace, and make the forward sweep. The job also depends on the `given`."""
        sweeps.check_memory()
        with self._workspace.claimed({**self._given(inputs), **given}), self._steps() as steps:
            sweeps.steps = steps
            try:
                sweeps.forward()
                yield
            except KeyboardInterrupt as stop:
                stop.add_note(f"The job for {self._out} is unfinished. {GOES_ON}")
                raise

    def _foresee(self, inputs: StreamedBatches) -> bool:
        """Say what the job needs, or refuse it. Return whether the disk can keep statistics."""
        comm, size, total = self._comm, self._size, saved_bytes(self.model)
        output = (
            total / (size.shrink or 1)
            if size.max_bytes is None
            else parse_bytes("max_bytes", size.max_bytes)
        )
        limit = memory_limit(self._options.max_memory, self._device)
        forecast = Forecast(self._shapes, self._dtype.itemsize, int(output), limit, Activations())
        held = sum(path.stat().st_size for path in self._workspace.folder.rglob("*.safetensors"))
        forecast.check(self._device, self._out, held)
        with self._parts[REST].loaded(self._dtype), trial_mode(self.model):
            entering = self._chain.first_input(partial(next(iter(inputs)).run_on_copy, self.model))
        rows, volumes = entering.shape[:-1].numel(), inputs.volumes
        batches = sum(comm.gather(sum(volumes))) / volumes[0]
        sizes = rows * max(volumes) / volumes[0], rows * batches, entering.nbytes * batches
        forecast = replace(forecast, activations=Activations(*map(int, sizes)))
        forecast.check(self._device, self._out, held)
        room = free_disk(self._out) + held - forecast.disk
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

    def _given(self, inputs: StreamedBatches) -> dict[str, Any]:
        """Describe all that the result depends on."""
        weights = "" if self._comm.rank else " ".join(checksum(f.path) for f in self._stored.files)
        options = vars(self._options) | vars(self._gather) | {"device": self._device.type}
        named = ("targets", "ignore", "device", "max_memory", "refit", "biases", "seed")
        return (
            {name: repr(value) for name, value in vars(self._size).items()}
            | {name: repr(options[name]) for name in named}
            | {"dtype": str(self._dtype), "release": __version__, "processes": self._comm.size}
            | {"configuration": fields_checksum(config_of(self.model) or {}), "weights": weights}
            | {"data": self._comm.gather(inputs.checksum())}
        )


def _listed(patterns: Patterns) -> Any:
    return (
        list(patterns)
        if isinstance(patterns, Iterable) and not isinstance(patterns, str)
        else patterns
    )
