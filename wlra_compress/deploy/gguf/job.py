"""A GGUF file from top to bottom: match the template, measure, allocate, solve, write.

It is a streamed job, so only one block of the model is in memory, and it goes on after a kill.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.running.batches import Data
from wlra_compress.deploy.gguf.matching import Matching, match
from wlra_compress.deploy.gguf.packing import pack
from wlra_compress.deploy.gguf.planning import Planner
from wlra_compress.deploy.gguf.report import GgufResult, TensorReport
from wlra_compress.deploy.gguf.template import HOW_TO_GET_ONE, Template
from wlra_compress.distributed import Group
from wlra_compress.errors import Error, OutputChangeWarning, check_number, warn
from wlra_compress.layers.product import is_quantized
from wlra_compress.options import Patterns, Size, flattened, option
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.holdout import CheckOptions
from wlra_compress.pipeline.solving.blocks import Solution
from wlra_compress.pipeline.streaming.outline import PartOutline
from wlra_compress.pipeline.streaming.solver import BlockSolver, Finished, verdict_of
from wlra_compress.pipeline.streaming.stream import Stream, StreamOptions
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.storage.folder import UNFINISHED, checksum
from wlra_compress.text import parse_bytes


@dataclass(frozen=True)
class GgufOptions:
    ignore: Patterns = option(None, "Patterns of the model's layers to leave as in the template.")
    device: torch.device | str = option("cpu", "Where the one block at a time is worked on.")
    dtype: str = option("auto", "What to compute in.")
    max_memory: int | str | None = option(None, "The most for statistics and solves, as 2GB.")
    refit: bool = option(True, "Fit each layer to what the quantized layers before it give.")
    batch_size: int = option(128, "The size of batches made from a Dataset or from bare tensors.")
    seed: int = option(0, "The same seed gives the same result.")
    progress: bool = option(True, "Print what the job needs, and show a progress bar.")
    group: Group = option(None, "The process group to work in. False works alone.")


@flattened
def compress_gguf(
    source: str | os.PathLike[str],
    data: Data,
    out: str | os.PathLike[str],
    *,
    template: str | os.PathLike[str],
    max_bytes: int | str | None = None,
    shrink: float | None = None,
    options: GgufOptions,
    check: CheckOptions,
) -> GgufResult:
    """Quantize a Hugging Face folder or name into the file `out`, for llama.cpp.

    `template` is the same model's F16 or BF16 GGUF file. The new file takes at most `max_bytes`, or
    `shrink` times fewer than the template. If the job is cut off, the same call goes on.
    """
    for name, path in (("source", source), ("out", out), ("template", template)):
        if not isinstance(path, str | os.PathLike):
            raise Error(
                f"`{name}` is a {type(path).__name__}, not a path. A model that is in memory must "
                "first be written with save_pretrained."
            )
    source, out, template = (Path(path).expanduser() for path in (source, out, template))
    sizes = {out: file_limit(template, max_bytes, shrink)}
    (result,) = GgufJob(str(source), template, sizes, options).run(data, check)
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


class GgufJob(Stream):
    """Writes a file of at most each of the `sizes`, all from one calibration."""

    @_only_in_blocks()
    def __init__(
        self, name: str, template: Path, sizes: Mapping[Path, int], options: GgufOptions
    ) -> None:
        for out in sizes:
            if out.is_dir() or out.resolve() == template.resolve():
                kind = "a folder" if out.is_dir() else "the template"
                raise Error(f"{out} is {kind}. Pass the name of a new file as `out`.")
        self._template, self._sizes, out = Template(template), sizes, next(iter(sizes))
        # llama.cpp has no place for a new bias, nor for the gains that distilling tunes.
        size = Size(max_bytes=sum(sizes.values()), distill_epochs=0)
        streaming = StreamOptions(**vars(options), biases=False)
        super().__init__(name, out, out.with_name(out.name + UNFINISHED), size, streaming)

    @_only_in_blocks()
    def run(self, data: Data, check: CheckOptions) -> list[GgufResult]:
        with self.outlined(data, check) as (inputs, sweeps):
            matching, results = match(self._template, sweeps.outline, self._stored), []
            planner = Planner(self._template, matching)
            planner.check_reach(min(self._sizes.values()))
            given = {"template": "" if self._comm.rank else checksum(self._template.path)}
            given["max_bytes"] = " ".join(map(str, self._sizes.values()))
            with self.working(inputs, sweeps, given):
                errors = sweeps.backward(planner.estimate)
                for number, (out, limit) in enumerate(self._sizes.items()):
                    plan, last = planner.plan(errors, limit), number + 1 == len(self._sizes)
                    finished = BlockSolver(
                        sweeps, plan, self._size, number, self._store, last
                    ).run()
                    verdict = verdict_of(finished, inputs)
                    results.append(self._write(out, matching, plan, finished, verdict))
        return results

    def _store(self, name: str, stage: PartOutline, solved: Solution, _: Any) -> dict[str, str]:
        """Keep the blocks and the biases of a part. Return where each is."""
        tensors = {}
        for site, new in solved.items():
            layer: Any = new.layer
            if site in stage.sites and is_quantized(layer):
                matrix: Any = layer.matrix
                tensors[f"{site}.weight"] = pack(matrix.codec, dict(matrix.named_buffers()))
                tensors |= {} if layer.bias is None else {f"{site}.bias": layer.bias}
        self._workspace.write(name, None, tensors)
        return dict.fromkeys(tensors, name)

    def _write(
        self, out: Path, matching: Matching, plan: Plan, finished: list[Finished], verdict: Verdict
    ) -> GgufResult:
        template, homes = self._template, {k: v for f in finished for k, v in f.stored.items()}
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

        with self._comm.barrier_after():
            if not self._comm.rank:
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
