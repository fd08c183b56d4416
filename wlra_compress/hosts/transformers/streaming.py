"""Streams a Hugging Face folder: the source that reads one, and the sink that writes one."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import nn

from wlra_compress.calibration.running.batches import Data
from wlra_compress.errors import Error, OutputChangeWarning, warn
from wlra_compress.files import check_not_input
from wlra_compress.hosts.transformers import samples
from wlra_compress.hosts.transformers.companions import Companions
from wlra_compress.hosts.transformers.models import config_of
from wlra_compress.hosts.transformers.shards import STORED, check_replaceable, publish, store_part
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.options import Patterns, Size, flattened
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.report import Report, joined_reports
from wlra_compress.pipeline.steps import Sink, Sites, SolvedBlocks
from wlra_compress.pipeline.streaming.solver import SolvedPart
from wlra_compress.pipeline.streaming.source import StreamedSource, StreamOptions
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.storage.checkpoint import load
from wlra_compress.storage.folder import UNFINISHED, checksum, fields_checksum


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
    targets: Patterns = None,
    biases: bool = True,
    size: Size,
    options: StreamOptions,
    check: CheckOptions,
) -> StreamResult:
    """Compress the Hugging Face folder or name `source` into the folder `out`, a block at a time.

    The model is never in memory as a whole. If the job is cut off, the same call goes on from its
    last finished block. `data`, `targets`, `biases` and the sizes are those of `compress`, but for
    max_drop and keep_flops.
    """
    name, folder = path_of("source", source), Path(path_of("out", out))
    opened = CheckpointSource(name, folder, size, options, targets, biases)
    companions = Companions.of(name, with_tokenizer=True)
    sink = ShardSink(opened, lambda staged, _: companions.save(staged), companions.files)
    result = opened.run(data, check, sink)
    if warning := result.report.change_warning:
        warn(warning, OutputChangeWarning)
    return result


def path_of(argument: str, value: object) -> str:
    """Return a path, or a name on the Hub, whose slash must stay as it is on every system."""
    if not isinstance(value, str | os.PathLike):
        raise Error(
            f"`{argument}` is a {type(value).__name__}, not a path. For a model that is in memory, "
            "call wlra.compress, or first write it with save_pretrained."
        )
    return os.path.expanduser(value)  # noqa: PTH111


class CheckpointSource(StreamedSource):
    """Reads the folder or Hub name `name`. The `workspace` is inside `out`, if not given."""

    next_tokens = staticmethod(samples.next_tokens)

    def __init__(
        self,
        name: str,
        out: Path,
        size: Size,
        options: StreamOptions,
        targets: Patterns = None,
        biases: bool = True,
        workspace: Path | None = None,
    ) -> None:
        check_not_input(out, name)
        self._name = name
        super().__init__(out, workspace or out / UNFINISHED, size, options, targets, biases)

    def open(self) -> StoredModel:
        self.stored = StoredModel(self._name)
        return self.stored

    def checksums(self) -> Mapping[str, str]:
        weights = " ".join(checksum(file.path) for file in self.stored.files)
        return {"configuration": fields_checksum(config_of(self.model) or {}), "weights": weights}


@dataclass
class ShardSink(Sink[SolvedPart, StreamResult]):
    """Writes a folder of `save_pretrained`, with a shard for each part."""

    source: StreamedSource
    add: Callable[[Path, StreamResult], None]
    """Writes further files into the folder that it is given."""
    added: Collection[str] = ()
    """The names of those files, where known, so that a clash is refused before the work."""

    def __post_init__(self) -> None:
        self._config = config_of(self.source.model) or {}
        with self.source.comm.barrier_after():
            check_replaceable(self.source.out, self.added)

    def store(self, plan: Plan, block: SolvedPart) -> Any:
        return store_part(self.source.sweeps, plan, self.source.size.entropy, *block)

    def excess(self, sites: Sites, stored: list[Any]) -> int:
        return sites.excess(_saved_bytes(stored))

    def finish(self, plan: Plan, solved: SolvedBlocks, verdict: Verdict) -> StreamResult:
        source, size = self.source, _saved_bytes(solved.stored)
        shards, reports = zip(*map(STORED.validate_python, solved.stored), strict=True)
        inventory = source.sweeps.outline.inventory
        report = joined_reports(reports, [*inventory.modules, *inventory.others], plan.targeted)
        report = replace(
            report,
            bytes_after=size,
            memory_bytes=report.memory_bytes if source.size.entropy else size,
            distilled=solved.distilled,
            verdict=verdict,
        )
        result = StreamResult(source.out, report)
        source.sweeps.activations.discard()
        if not source.comm.rank:
            publish(source.workspace, shards, self._config, lambda staged: self.add(staged, result))
        return result


def _saved_bytes(stored: list[Any]) -> int:
    return sum(sum(STORED.validate_python(each)[0].sizes.values()) for each in stored)
