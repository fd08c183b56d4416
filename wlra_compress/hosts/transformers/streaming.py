"""A streamed compression from top to bottom: outline, forward, backward, allocate, finish, publish.

Only one part of the model is in memory at a time: a block, or all that is outside of the blocks.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from torch import nn

from wlra_compress.calibration.running.batches import Data
from wlra_compress.errors import Error, OutputChangeWarning, warn
from wlra_compress.hosts.transformers.companions import Companions
from wlra_compress.hosts.transformers.models import config_of
from wlra_compress.hosts.transformers.shards import (
    STORED,
    Shard,
    check_replaceable,
    publish,
    store_part,
)
from wlra_compress.layers.surgery.opening import opened
from wlra_compress.options import Size, flattened
from wlra_compress.pipeline.allocation.allocator import allocate, reachable_budgets
from wlra_compress.pipeline.allocation.budgets import Budget, budgets_for
from wlra_compress.pipeline.allocation.estimates import Estimates
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.report import Report, joined_reports
from wlra_compress.pipeline.streaming.inputs import StreamedBatches
from wlra_compress.pipeline.streaming.outline import Outline
from wlra_compress.pipeline.streaming.solver import BlockSolver, Finished, verdict_of
from wlra_compress.pipeline.streaming.stream import Stream, StreamOptions
from wlra_compress.pipeline.streaming.sweeps import Sweeps, SweptProblems
from wlra_compress.storage.checkpoint import load
from wlra_compress.storage.folder import UNFINISHED


@dataclass(frozen=True)
class StreamResult:
    folder: Path
    report: Report

    @property
    def losses(self) -> tuple[float, float] | None:
        """The dense and the compressed model's own loss on held-out data that has labels."""
        return self.report.losses

    @cached_property
    def model(self) -> nn.Module:
        """The compressed model, loaded when it is first asked for."""
        return load(self.folder)


@flattened
def compress_checkpoint(
    source: str | os.PathLike[str],
    data: Data,
    out: str | os.PathLike[str],
    *,
    size: Size,
    options: StreamOptions,
    check: CheckOptions,
) -> StreamResult:
    """Compress a Hugging Face folder or name into the folder `out`, one block at a time.

    The model is never in memory as a whole. If the job is cut off, the same call goes on from its
    last finished block. Sizes are those of `compress`, but for max_drop and keep_flops.
    """
    for name, path in (("source", source), ("out", out)):
        if not isinstance(path, str | os.PathLike):
            raise Error(
                f"`{name}` is a {type(path).__name__}, not a path. For a model that is in memory, "
                "call wlra.compress."
            )
    name = str(Path(source).expanduser())
    job = StreamedJob(name, Path(out).expanduser(), size, options)
    companions = Companions.of(name, with_tokenizer=True)
    result = job.run(data, check, lambda staged, _: companions.save(staged))
    if warning := result.report.change_warning:
        warn(warning, OutputChangeWarning)
    return result


class StreamedJob(Stream):
    """Writes a folder of `save_pretrained`."""

    def __init__(self, name: str, out: Path, size: Size, options: StreamOptions) -> None:
        super().__init__(name, out, out / UNFINISHED, size, options)
        with self._comm.barrier_after():
            check_replaceable(out)

    def run(
        self, data: Data, check: CheckOptions, add: Callable[[Path, StreamResult], None]
    ) -> StreamResult:
        """`add` writes further files into the folder that it is given."""
        size, config = self._size, config_of(self.model) or {}
        with self.outlined(data, check) as (inputs, sweeps):
            # 1. Refuse a size that is out of reach.
            outline, estimates = sweeps.outline, Estimates(problems := SweptProblems(sweeps))
            with opened(outline.openings):
                budgets = budgets_for(size, problems, self.model, outline.trace)
            ranks = outline.inventory.ranks(size.rank, outline.sites)
            reachable_budgets(estimates, budgets, list(ranks or outline.sites), 0)

            # 2. Measure and allocate. The backward sweep runs when estimates are needed.
            with self.working(inputs, sweeps, {}):
                finished = self._finish(sweeps, estimates, budgets, ranks)
                result = self._result(finished, outline, inputs)
                sweeps.activations.discard()
                if not self._comm.rank:
                    publish(self._workspace, _shards(finished), config, lambda at: add(at, result))
        return result

    def _finish(
        self, sweeps: Sweeps, estimates: Estimates, budgets: Sequence[Budget], ranks: Any
    ) -> list[Finished]:
        """Allocate and solve. If codecs have underestimated the size, do so again with less."""
        reserve, problems = 0, estimates.problems
        while True:
            plan = allocate(estimates, budgets, ranks, reserve)
            if not problems.swept:  # type: ignore[attr-defined]
                sweeps.backward(None)
            plan = replace(plan, reasons=sweeps.outline.reasons | plan.reasons)
            store = partial(store_part, sweeps, plan, self._size.entropy)
            finished = BlockSolver(sweeps, plan, self._size, reserve, store).run()
            self._targeted = plan.targeted
            if not self._size.in_bytes or (excess := _bytes(finished) - budgets[0].target(0)) <= 0:
                return finished
            reserve = 2 * reserve + excess

    def _result(
        self, finished: Sequence[Finished], outline: Outline, inputs: StreamedBatches
    ) -> StreamResult:
        order = [*outline.inventory.modules, *outline.inventory.others]
        reports = [STORED.validate_python(each.stored)[1] for each in finished]
        report = joined_reports(reports, order, self._targeted)
        gains = [each.gain for each in finished if each.gain is not None]
        distilled = gains and (
            f"Distilling was tried on {len(gains)} of {len(finished) - 1} blocks, and removed "
            f"{sum(gains) / len(gains):.1%} of their error"
        )
        report = replace(report, bytes_after=_bytes(finished), distilled=distilled or "")
        if not self._size.entropy:
            report = replace(report, memory_bytes=report.bytes_after)
        return StreamResult(self._out, replace(report, verdict=verdict_of(finished, inputs)))


def _shards(finished: Iterable[Finished]) -> list[Shard]:
    return [STORED.validate_python(each.stored)[0] for each in finished]


def _bytes(finished: Iterable[Finished]) -> int:
    return sum(sum(shard.sizes.values()) for shard in _shards(finished))
