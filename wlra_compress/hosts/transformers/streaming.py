"""Streams a Hugging Face folder: the source that reads one, and the sink that writes one."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import nn

from wlra_compress.calibration.running.batches import Data
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.errors import Error, OutputChangeWarning, warn
from wlra_compress.files import check_not_input
from wlra_compress.hosts.transformers import samples
from wlra_compress.hosts.transformers.companions import Companions
from wlra_compress.hosts.transformers.models import config_of
from wlra_compress.hosts.transformers.shards import STORED, check_replaceable, publish, store_part
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.options import GatherOptions, Size, SolveOptions, flattened
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.report import Report, joined_reports
from wlra_compress.pipeline.steps import Sink, Sites, SolvedBlocks
from wlra_compress.pipeline.streaming.solver import SolvedPart
from wlra_compress.pipeline.streaming.source import StreamedSource
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.storage.checkpoint import load
from wlra_compress.storage.folder import checksum, fields_checksum


@dataclass(frozen=True)
class StreamResult:
    """The `folder` of a streamed model, and its `report`."""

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
    data: Data | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    dtype: str = "auto",
    size: Size,
    gather: GatherOptions,
    solve: SolveOptions,
    check: CheckOptions,
    run: SeededRunOptions,
) -> StreamResult:
    """Compress the Hugging Face folder or name `source` into the folder `out`, a block at a time.

    The block is on `device` and computes in `dtype`, while the new files keep the dtype of the old.
    If the job is cut off, the same call goes on from its last finished block.

    `data` and the options are those of `compress`, so a causal language model needs no data. The
    method is "auto" with its own loss, and max_drop, keep_flops, forward and batch_dim are refused.
    """
    name, folder = path_of("source", source), Path(path_of("out", out))
    opened = CheckpointSource(name, folder, dtype, size, gather, solve, run)
    report = opened.compress(data, check, ShardSink(opened))
    if warning := report.change_warning:
        warn(warning, OutputChangeWarning)
    return StreamResult(folder, report)


def path_of(argument: str, value: object) -> str:
    """Return the `value` of an `argument` as text, since a Hub name must keep its slash."""
    if value is None:
        raise Error(f"`{argument}` is missing. Pass a path for it.")
    if not isinstance(value, str | os.PathLike):
        raise Error(
            f"`{argument}` is a {type(value).__name__}, not a path. For a model that is in memory, "
            "call wlra.compress, or first write it with save_pretrained."
        )
    return os.path.expanduser(value)  # noqa: PTH111


class CheckpointSource(StreamedSource):
    """Reads a Hugging Face folder, or a name on the Hub."""

    sampler = samples.top_tokens

    def open(self) -> StoredModel:
        check_not_input(self.out, self.name)
        self.stored = StoredModel(self.name)
        return self.stored

    def checksums(self) -> dict[str, str]:
        weights = " ".join(checksum(file.path) for file in self.stored.files)
        return {"configuration": fields_checksum(config_of(self.model) or {}), "weights": weights}


@dataclass
class ShardSink(Sink[SolvedPart, Report]):
    """Writes the model of `source` as a folder of `save_pretrained`, with a shard for each part."""

    source: CheckpointSource
    add: Callable[[Path, Report], None] = lambda folder, report: None
    """Writes further files into the folder that it is given."""

    def __post_init__(self) -> None:
        self._config = config_of(self.source.model) or {}
        self._companions = Companions.of(self.source.name, with_tokenizer=True)
        with self.source.comm.barrier_after():
            check_replaceable(self.source.out, self._companions.files)

    def store(self, plan: Plan, block: SolvedPart) -> Any:
        return store_part(self.source.sweeps, plan, self.source.size.quantizes, *block)

    def excess(self, sites: Sites, stored: list[Any]) -> int:
        return sites.excess(_saved_bytes(stored))

    def finish(self, plan: Plan, solved: SolvedBlocks, verdict: Verdict) -> Report:
        source, size = self.source, _saved_bytes(solved.stored)
        shards, reports = zip(*map(STORED.validate_python, solved.stored), strict=True)
        inventory = source.sweeps.outline.inventory
        report = joined_reports(reports, [*inventory.modules, *inventory.others], plan.targeted)
        report = replace(
            report,
            bytes_after=size,
            memory_bytes=report.memory_bytes if source.size.quantizes else size,
            distilled=solved.distilled,
            verdict=verdict,
        )

        def add(staged: Path) -> None:
            self._companions.save(staged)
            self.add(staged, report)

        source.sweeps.activations.discard()
        if not source.comm.rank:
            publish(source.workspace, shards, self._config, add)
        return report


def _saved_bytes(stored: list[Any]) -> int:
    return sum(sum(STORED.validate_python(each)[0].sizes.values()) for each in stored)
