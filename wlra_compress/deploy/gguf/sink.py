"""The sink of a GGUF job: plans the types, keeps each finished block, and writes the file."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from wlra_compress.deploy.gguf.matching import match
from wlra_compress.deploy.gguf.packing import pack
from wlra_compress.deploy.gguf.pieces import Piece, Rearranged
from wlra_compress.deploy.gguf.planning import Planner
from wlra_compress.deploy.gguf.source import GgufSource
from wlra_compress.deploy.gguf.types import BlockType
from wlra_compress.layers.product import is_quantized
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.report import LayerReport, Report
from wlra_compress.pipeline.steps import Sink, Sites, SolvedBlocks
from wlra_compress.pipeline.streaming.solver import SolvedPart
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.quantization import Codec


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
        kinds = {name: _type_of(form.codecs[0]) for name, form in forms.items() if form}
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


def _type_of(codec: Codec) -> BlockType:
    return codec.kind if isinstance(codec, Rearranged) else cast(BlockType, codec)
