"""`compress_gguf`: a streamed compression whose sink is a GGUF file, laid out as its template."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.running.batches import Data
from wlra_compress.deploy.gguf.matching import match
from wlra_compress.deploy.gguf.packing import pack
from wlra_compress.deploy.gguf.planning import Planner
from wlra_compress.deploy.gguf.report import GgufResult, TensorReport
from wlra_compress.deploy.gguf.template import HOW_TO_GET_ONE, Template
from wlra_compress.deploy.gguf.types import BlockType
from wlra_compress.errors import Error, OutputChangeWarning, check_number, warn
from wlra_compress.files import check_not_input
from wlra_compress.hosts.transformers.streaming import CheckpointSource, path_of
from wlra_compress.layers.product import is_quantized
from wlra_compress.options import Size, flattened
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.steps import Sink, Sites, SolvedBlocks
from wlra_compress.pipeline.streaming.solver import SolvedPart
from wlra_compress.pipeline.streaming.source import StreamOptions
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.storage.folder import UNFINISHED, checksum
from wlra_compress.text import parse_bytes


@flattened
def compress_gguf(
    source: str | os.PathLike[str],
    data: Data,
    out: str | os.PathLike[str],
    *,
    template: str | os.PathLike[str],
    max_bytes: int | str | None = None,
    shrink: float | None = None,
    options: StreamOptions,
    check: CheckOptions,
) -> GgufResult:
    """Quantize the Hugging Face folder or name `source` into the file `out`, for llama.cpp.

    `data` is calibration batches, and `template` the same model's F16 or BF16 GGUF file. The new
    file takes at most `max_bytes`, or `shrink` times fewer than the template. If the job is cut
    off, the same call goes on.
    """
    name, paths = path_of("source", source), (path_of("template", template), path_of("out", out))
    template, out = map(Path, paths)
    opened = GgufSource(name, template, out, file_limit(template, max_bytes, shrink), options)
    result = opened.quantize(data, check)
    if warning := result.change_warning:
        warn(warning, OutputChangeWarning)
    return result


def file_limit(template: Path, max_bytes: int | str | None, shrink: float | None) -> int:
    if not template.is_file():
        raise Error(f"The `template` {template} is no file. {HOW_TO_GET_ONE}.")
    if (max_bytes is None) == (shrink is None):
        raise Error("Give exactly one size: `max_bytes` or `shrink`.")
    if max_bytes is not None:
        return parse_bytes("max_bytes", max_bytes)
    return int(template.stat().st_size / check_number("shrink", shrink))


@contextmanager
def _only_in_blocks() -> Iterator[None]:
    """Other streamed jobs can fall back on compressing in memory, and say so."""
    try:
        yield
    except Error as error:
        if error.cause != "cannot be cut":
            raise
        message = str(error).replace("Compress it in memory", "Use llama-quantize for it")
        raise Error(message, cause=error.cause) from error


class GgufSource(CheckpointSource):
    """The model `name` and its `template`, for a file `out` of at most `limit` bytes."""

    @_only_in_blocks()
    def __init__(
        self, name: str, template: Path, out: Path, limit: int, options: StreamOptions
    ) -> None:
        if out.is_dir():
            raise Error(f"{out} is a folder. Pass the name of a new file as `out`.")
        check_not_input(out, template)
        self.template, self.limit = Template(template), limit
        # llama.cpp has no place for a new bias, nor for the gains that distilling tunes.
        size, beside = Size(max_bytes=limit, distill_epochs=0), out.with_name(out.name + UNFINISHED)
        super().__init__(name, out, size, options, biases=False, workspace=beside)

    def checksums(self) -> Mapping[str, str]:
        return {**super().checksums(), "template": checksum(self.template.path)}

    @_only_in_blocks()
    def quantize(self, data: Data, check: CheckOptions) -> GgufResult:
        return self.run(data, check, GgufSink(self))


class GgufSink(Sink[SolvedPart, GgufResult]):
    """Holds only whole matrices in llama.cpp's block types, so it makes the plan itself."""

    def __init__(self, source: GgufSource) -> None:
        self._source, self._template, self._workspace = source, source.template, source.workspace

    def check_reach(self, sites: Sites) -> None:
        self._matching = match(self._template, self._source.sweeps.outline, self._source.stored)
        self._planner = Planner(self._template, self._matching)
        self._planner.check_reach(self._source.limit)

    def plan(self, sites: Sites, reserve: int) -> Plan:
        errors = sites.estimates.problems.for_each(self._planner.estimate, "")
        return self._planner.plan(errors, self._source.limit)

    def store(self, plan: Plan, block: SolvedPart) -> dict[str, str]:
        """Keep the packed matrices and the biases of a part. Return where each is."""
        tensors = {}
        for site, new in block.solution.items():
            if site in block.outline.sites and is_quantized(layer := new.layer):
                (matrix,) = layer.matrices
                assert isinstance(matrix.codec, BlockType)
                tensors[f"{site}.weight"] = pack(matrix.codec, dict(matrix.named_buffers()))
                tensors |= {} if layer.bias is None else {f"{site}.bias": layer.bias}
        self._workspace.write(block.name, None, tensors)
        return dict.fromkeys(tensors, block.name)

    def excess(self, sites: Sites, stored: list[Any]) -> int:
        """Return none, since the size of a block type is exact."""
        return 0

    def finish(self, plan: Plan, solved: SolvedBlocks, verdict: Verdict) -> GgufResult:
        out, matching, comm = self._source.out, self._matching, self._source.comm
        template, homes = self._template, {k: v for part in solved.stored for k, v in part.items()}
        forms = {name: plan.forms.get(each[0].site) for name, each in matching.matrices.items()}
        kinds: dict[str, Any] = {name: form.codecs[0] for name, form in forms.items() if form}

        def read(key: str) -> Tensor:
            return self._workspace.read(homes[key], None, keys=[key])[key]

        def new(name: str) -> Tensor | None:
            if name in kinds:
                pieces = matching.matrices[name]
                return torch.cat([read(f"{site}.weight")[rows] for site, rows in pieces])
            if (bias := matching.biases.get(name)) and f"{bias.site}.bias" in homes:
                values = read(f"{bias.site}.bias")[bias.rows]
                return values.to(template.dtype(name)).view(torch.uint8)
            return matching.derived[name].view(torch.uint8) if name in matching.derived else None

        with comm.barrier_after():
            if not comm.rank:
                template.write(out, kinds, new)
        tensors = [
            TensorReport(
                name,
                shape,
                kinds[name].label if name in kinds else template.types[name],
                template.nbytes(name, kinds.get(name)),
                matching.kept.get(name, ""),
            )
            for name, shape in template.shapes.items()
        ]
        sizes = template.path.stat().st_size, out.stat().st_size
        return GgufResult(out, *sizes, tensors, verdict)
