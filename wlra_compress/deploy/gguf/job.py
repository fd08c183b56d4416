"""`compress_gguf`: a streamed compression whose sink is a GGUF file, laid out as its template."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from wlra_compress.calibration.running.batches import Data
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.deploy.gguf.matching import match
from wlra_compress.deploy.gguf.model import GgufModel
from wlra_compress.deploy.gguf.packing import pack
from wlra_compress.deploy.gguf.pieces import Piece, Rearranged
from wlra_compress.deploy.gguf.planning import Planner
from wlra_compress.deploy.gguf.presets import PRESETS, nearest_preset, preset_bytes
from wlra_compress.deploy.gguf.template import HOW_TO_GET_ONE, Template
from wlra_compress.deploy.gguf.types import BlockType
from wlra_compress.errors import Error, OutputChangeWarning, check_number, warn
from wlra_compress.files import check_not_input
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.hosts.transformers.streaming import CheckpointSource, path_of
from wlra_compress.layers.product import is_quantized
from wlra_compress.options import GatherOptions, Size, SolveOptions, flattened
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.report import LayerReport, Report
from wlra_compress.pipeline.steps import Sink, Sites, SolvedBlocks
from wlra_compress.pipeline.streaming.solver import SolvedPart
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.storage.folder import UNFINISHED, checksum
from wlra_compress.text import choose, parse_bytes


@flattened
def compress_gguf(
    source: str | os.PathLike[str],
    data: Data | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    like: str | None = None,
    max_bytes: int | str | None = None,
    shrink: float | None = None,
    template: str | os.PathLike[str] | None = None,
    dtype: str = "auto",
    gather: GatherOptions,
    solve: SolveOptions,
    check: CheckOptions,
    run: SeededRunOptions,
) -> Report:
    """Quantize the F16 or BF16 GGUF file `source` into the file `out`, for llama.cpp.

    The new file takes at most the bytes that llama-quantize gives for the preset `like`, or
    `max_bytes`, or `shrink` times fewer than the old one. `source` may also be a Hugging Face
    folder or name, with its GGUF file as `template`. The other arguments are those of
    `compress_checkpoint`, so `data` is optional, but no layer gains a bias. The report has a row
    for each matrix, whose `kind` is its type.
    """
    name, size = path_of("source", source), Size(shrink=shrink, max_bytes=max_bytes)
    file = Path(path_of("out", out))
    given = None if template is None else Path(path_of("template", template))
    with without_fallback():
        opened = GgufSource(name, file, dtype, size, gather, solve, run, given, like)
        report = opened.compress(data, check, GgufSink(opened))
    if warning := report.change_warning:
        warn(warning, OutputChangeWarning)
    return report


@contextmanager
def without_fallback() -> Iterator[None]:
    """Reword the advice to compress a model in memory, which cannot give a GGUF file."""
    try:
        yield
    except Error as error:
        if error.cause != "cannot be cut":
            raise
        message = str(error).replace("Compress it in memory", "Use llama-quantize for it")
        raise Error(message, cause=error.cause) from error


@dataclass
class GgufSource(CheckpointSource):
    """A GGUF file, or a checkpoint whose GGUF file is at `template_path`."""

    template_path: Path | None
    like: str | None
    """A preset of llama-quantize, as the size."""

    def __post_init__(self) -> None:
        if [self.like, self.size.max_bytes, self.size.shrink].count(None) != 2:
            raise Error("Give exactly one size: `like=Q4_K_M`, `max_bytes` or `shrink`.")
        if self.out.is_dir():
            raise Error(f"{self.out} is a folder. Pass the name of a new file as `out`.")
        self.template = self._read_template()
        self.limit = self._bytes_allowed()
        self.preset = self.like or nearest_preset(self.template, self.limit)
        # llama.cpp has no place for a new bias, nor for the gains that distilling tunes.
        self.size = Size(max_bytes=self.limit, distill_epochs=0)
        self.solving = replace(self.solving, biases=False)
        super().__post_init__()

    def _read_template(self) -> Template:
        path = self.template_path or Path(self.name)
        if self.template_path and Path(self.name).is_file():
            raise Error(
                f"`template` goes with a Hugging Face folder or name, and {self.name} is neither. "
                "A GGUF file needs none."
            )
        if not path.is_file():
            fix = "" if self.template_path else " A folder or a name needs that as its `template`."
            raise Error(f"{path} is no file. {HOW_TO_GET_ONE}.{fix}")
        check_not_input(self.out, path)
        return Template(path)

    def _bytes_allowed(self) -> int:
        if self.like is not None:
            self.like = choose("like", str(self.like), PRESETS)
            return preset_bytes(self.template, self.like)
        if self.size.max_bytes is not None:
            return parse_bytes("max_bytes", self.size.max_bytes)
        return int(self.template.path.stat().st_size / check_number("shrink", self.size.shrink))

    def open(self) -> StoredModel:
        if self.template_path:
            return super().open()
        self.stored = GgufModel(self.template)
        return self.stored

    def checksums(self) -> dict[str, str]:
        own = {"template": checksum(self.template_path)} if self.template_path else {}
        return super().checksums() | own | {"preset": self.preset}

    def work_folder(self) -> Path:
        return self.out.with_name(self.out.name + UNFINISHED)


class GgufSink(Sink[SolvedPart, Report]):
    """Writes the model of `source` in llama.cpp's block types, for which it plans itself."""

    def __init__(self, source: GgufSource) -> None:
        self._source, self._template, self._workspace = source, source.template, source.workspace

    def check_reach(self, sites: Sites) -> None:
        self._matching = match(self._template, self._source.sweeps.outline, self._source.stored)
        self._planner = Planner(self._template, self._matching)
        self._planner.check_reach(self._source.limit)

    def plan(self, sites: Sites, reserve: int) -> Plan:
        errors = sites.estimates.problems.for_each(self._planner.estimate, "")
        return self._planner.plan(errors, self._source.limit, self._source.preset)

    def store(self, plan: Plan, block: SolvedPart) -> dict[str, str]:
        """Keep the packed matrices and biases of `block`. Return the workspace's name for each."""
        tensors = {}
        for site, new in block.solution.items():
            if site in block.outline.sites and is_quantized(layer := new.layer):
                (matrix,) = layer.matrices
                if isinstance(matrix.codec, BlockType):
                    tensors[f"{site}.weight"] = pack(matrix.codec, matrix.stored())
                tensors |= {f"{site}.{k}": t for k, t in matrix.stored().items() if "piece" in k}
                tensors |= {} if layer.bias is None else {f"{site}.bias": layer.bias}
                tensors[f"{site}.error"] = torch.tensor(new.error, device="cpu")
        self._workspace.write(block.name, None, tensors)
        return dict.fromkeys(tensors, block.name)

    def excess(self, sites: Sites, stored: list[Any]) -> int:
        """Return 0, since the size of a block type is exact."""
        return 0

    def finish(self, plan: Plan, solved: SolvedBlocks, verdict: Verdict) -> Report:
        out, matching, comm = self._source.out, self._matching, self._source.comm
        template, homes = self._template, {k: v for part in solved.stored for k, v in part.items()}
        forms = {name: plan.forms.get(each[0].site) for name, each in matching.matrices.items()}
        codecs = {name: form.codecs[0] for name, form in forms.items() if form}
        kinds = {
            n: c.kind if isinstance(c, Rearranged) else cast(BlockType, c)
            for n, c in codecs.items()
        }
        rearranged = matching.rearranged()

        def read(key: str) -> Tensor:
            return self._workspace.read(homes[key], None, keys=[key])[key]

        def packed(piece: Piece) -> Tensor:
            if pieces := rearranged.get(piece.site):
                return read(f"{piece.site}.piece_{pieces.index(piece)}")
            return read(f"{piece.site}.weight")[piece.rows]

        def new(name: str) -> Tensor | None:
            if name in kinds:
                return torch.cat([*map(packed, matching.matrices[name])])
            if (bias := matching.biases.get(name)) and f"{bias.site}.bias" in homes:
                values = read(f"{bias.site}.bias")[bias.rows]
                return values.to(template.dtype(name)).view(torch.uint8)
            return matching.derived[name].view(torch.uint8) if name in matching.derived else None

        with comm.barrier_after():
            if not comm.rank:
                template.write(out, kinds, new)
        errors = {n: max(float(read(f"{s}.error")) for s in matching.sites([n])) for n in kinds}
        return self._report(kinds, errors, verdict)

    def _report(
        self, kinds: Mapping[str, BlockType], errors: Mapping[str, float], verdict: Verdict
    ) -> Report:
        """Describe the new file. Its verdict is from torch, with the weights that it decodes to."""
        template, rows = self._template, list[LayerReport]()
        for name, (*outer, width) in template.shapes.items():
            if not outer:
                continue
            kind, numbers = kinds.get(name), math.prod(outer) * width
            label, bits = (kind.label, (kind.bits,)) if kind else (template.types[name], ())
            shape, note = (math.prod(outer), width), self._matching.kept.get(name, "")
            sizes = template.nbytes(name), template.nbytes(name, kind)
            figures = numbers, numbers, 0, 0, errors.get(name), note, *sizes, bits
            rows.append(LayerReport(name, label, shape, None, *figures))
        numbers, types = (
            sum(map(math.prod, template.shapes.values())),
            Counter(r.kind for r in rows),
        )
        before, after = template.path.stat().st_size, self._source.out.stat().st_size
        mean = 8 * sum(r.bytes_after for r in rows) / sum(r.parameters_after for r in rows)
        listed = ", ".join(f"{count} {label}" for label, count in types.most_common())
        return Report(
            "auto",
            tuple(rows),
            numbers,
            numbers,
            kept=1.0,
            bytes_before=before,
            bytes_after=after,
            verdict=verdict,
            notes=(f"Types: {listed}. Their mean is {mean:.2f} bits a weight",),
        )
