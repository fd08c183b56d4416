"""Lists each tensor's types with their bytes, errors and times, and lets the allocator pick."""

import math
from collections.abc import Iterator, Mapping
from functools import cache
from typing import TypeAlias, cast

import torch
from torch import Tensor

from wlra_compress.deploy.gguf.matching import POSITIONS, Matching
from wlra_compress.deploy.gguf.pieces import Rearranged
from wlra_compress.deploy.gguf.presets import preset_types
from wlra_compress.deploy.gguf.search import grouped
from wlra_compress.deploy.gguf.template import Template
from wlra_compress.deploy.gguf.types import FLOAT_PICOSECONDS, TYPES, BlockType
from wlra_compress.distributed import Tensors
from wlra_compress.errors import Error
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.forms.whole import Whole
from wlra_compress.pipeline.allocation.knapsack import Candidate, frontier, pick_by_error
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.pipeline.solving.problems import Problems
from wlra_compress.text import describe_bytes

_SAFEST = TYPES["Q8_0"]
"""For weights of which calibration shows too little, as of positions beyond its windows."""
_UNKNOWN_LOSS = 1e25
"""With no statistics, a tensor is the last to give up bytes."""
_LEEWAY = 1.06
"""The products may take this many times as long as the preset's. Attention dilutes that."""
_PRICES = tuple(2 ** (step / 2) for step in range(-2, 7))
"""The percent of loss that are offered for each percent of time, in turn."""
_LATENESS = 16
"""Where no plan is fast enough, one is judged by its loss times its excess time to this power."""

Kinds: TypeAlias = dict[str, BlockType | None]
"""The type of each group of tensors, which is None for one that stays in floats."""
Losses: TypeAlias = dict[str, dict[BlockType | None, float]]
"""The predicted loss of each type that a group may have."""


class Planner:
    """Picks a type for each tensor of `template` that `matching` has found in the model."""

    def __init__(self, template: Template, matching: Matching) -> None:
        self._template, self._matching = template, matching
        self._groups = {names[0]: names for names in matching.groups()}
        self._rearranged = matching.rearranged()
        self._kinds = {
            site: [
                kind
                for kind in ([_SAFEST] if POSITIONS in names else TYPES.values())
                if all(template.shapes[name][-1] % kind.block == 0 for name in names)
            ]
            for names in self._groups.values()
            for site in matching.sites(names)
        }
        self._multiplied = {k: sum(map(template.multiplied, v)) for k, v in self._groups.items()}
        self._fixed = template.file_bytes({}) - sum(map(template.nbytes, matching.matrices))

    def check_reach(self, max_bytes: int) -> None:
        """Refuse `max_bytes` if even the smallest types make a larger file."""
        costs = ([self._cost(key, k) for k in (None, *self._offered(key))] for key in self._groups)
        if max_bytes < (least := self._fixed + sum(map(min, costs))):
            raise Error(
                f"{describe_bytes(max_bytes)} is out of reach: the smallest GGUF file of this "
                f"model takes {least:,} bytes. "
                "Raise `max_bytes`, lower `shrink`, or pass a larger preset as `like`.",
                cause="out of reach",
            )

    def estimate(self, problems: Problems, site: str) -> Tensors:
        """Predict the loss of each type of a `site`, if `problems` has statistics for it."""
        if not (self._kinds.get(site) and problems.measured(site)):
            return {}
        aim = problems.for_quantization(site)
        parts = [(aim.matrix, aim.rows, aim.columns)]
        if pieces := self._rearranged.get(site):
            parts = [piece.problem(*parts[0]) for piece in pieces]
        columns = cache(lambda part, group: grouped(parts[part][2], group))
        multiplies = any(not user.operation.looks_up for user in problems.sites[site].users)
        costs = _input_costs(aim) if multiplies and not pieces else None

        def loss(kind: BlockType) -> float:
            total = 0 if costs is None else input_rounding_loss(*costs, kind.block)
            for number, (matrix, rows, _) in enumerate(parts):
                total += kind.estimate_loss(matrix, rows, columns(number, kind.group))
            return total

        return {kind.label: aim.matrix.new_tensor(loss(kind)) for kind in self._kinds[site]}

    def plan(self, errors: Mapping[str, Tensors], max_bytes: int, preset: str) -> Plan:
        """Spend `max_bytes` on the whole file, given the `errors` of each site from `estimate`.

        The file is to generate about as fast, for its bytes, as llama-quantize's with `preset`.
        """
        theirs = preset_types(self._template, preset)
        time = self._time({key: theirs.get(key) for key in self._groups})
        allowed = _LEEWAY * time * max(1, max_bytes / self._template.file_bytes(theirs))
        losses = {key: self._losses(key, errors) for key in self._groups}
        forms: dict[str, Form] = {}
        for key, kind in self._pick(losses, max_bytes - self._fixed, allowed).items():
            for site in self._matching.sites(self._groups[key]):
                if kind:
                    pieces = self._rearranged.get(site)
                    codec = Rearranged(kind.bits, kind, pieces) if pieces else kind
                    forms[site] = Whole(codecs=(codec,))
        return Plan(forms, {}, targeted=0)

    def _pick(self, losses: Losses, limit: int, allowed: float) -> Kinds:
        """Find the types that lose least within `limit` bytes and the `allowed` time."""

        def score(kinds: Kinds) -> float:
            lateness = max(1, self._time(kinds) / max(1, allowed))
            return sum(losses[key][kind] for key, kind in kinds.items()) * lateness**_LATENESS

        # One step of the embedding can take so many bytes that greedy steps miss the best plan.
        largest = max(losses, key=lambda key: self._cost(key, None))
        settled = (losses | {largest: {kind: loss}} for kind, loss in losses[largest].items())
        plans = (kinds for each in settled for kinds in self._ever_faster(each, limit, allowed))
        return min(plans, key=score)

    def _ever_faster(self, losses: Losses, limit: int, allowed: float) -> Iterator[Kinds]:
        """Yield plans within `limit` bytes at rising prices of time, until one is fast enough."""
        if sum(min(self._cost(key, kind) for kind in losses[key]) for key in losses) > limit:
            return
        yield (kinds := self._at_price(losses, limit, 0))
        known = (loss for key in kinds if (loss := losses[key][kinds[key]]) < _UNKNOWN_LOSS)
        unit = sum(known) / max(1, self._time(kinds))
        for price in _PRICES:
            if self._time(kinds) <= allowed:
                return
            yield (kinds := self._at_price(losses, limit, price * unit))

    def _at_price(self, losses: Losses, limit: int, price: float) -> Kinds:
        """Spend `limit` bytes where they most lower the loss plus `price` times the time."""

        def candidate(key: str, kind: BlockType | None) -> Candidate:
            error = losses[key][kind] + price * self._time({key: kind})
            return Candidate(Whole(codecs=(kind,) if kind else ()), self._cost(key, kind), error)

        lists = {key: frontier(candidate(key, kind) for kind in losses[key]) for key in losses}
        codecs = {key: pick.form.codecs for key, pick in pick_by_error(lists, limit).items()}
        return {key: cast(BlockType, each[0]) if each else None for key, each in codecs.items()}

    def _losses(self, key: str, errors: Mapping[str, Tensors]) -> dict[BlockType | None, float]:
        measured = [errors[s] for s in self._matching.sites(self._groups[key]) if errors[s]]

        def loss(kind: BlockType) -> float:
            if measured:
                return sum(float(each[kind.label]) for each in measured)
            return 0 if kind == _SAFEST else _UNKNOWN_LOSS * 4.0 ** (_SAFEST.bits - kind.bits)

        return {None: 0.0} | {kind: loss(kind) for kind in self._offered(key)}

    def _time(self, kinds: Kinds) -> float:
        """Predict the picoseconds that some groups take of each generated token."""
        each = {key: kind.picoseconds if kind else FLOAT_PICOSECONDS for key, kind in kinds.items()}
        return sum(self._multiplied[key] * time for key, time in each.items())

    def _offered(self, key: str) -> list[BlockType]:
        return self._kinds[self._matching.matrices[key][0].site]

    def _cost(self, key: str, kind: BlockType | None) -> int:
        return sum(self._template.nbytes(name, kind) for name in self._groups[key])


def _input_costs(aim: Kronecker) -> tuple[Tensor, Tensor]:
    """Return each input's second moment, and the loss of a unit of noise in it."""
    moments = aim.columns.dense().square().sum(1)
    moments = moments if aim.means is None else moments + aim.means[0].square()
    # The rows of a table are logits, and what they have in common changes nothing.
    shares = aim.rows.pivots / aim.rows.pivots.sum()
    matrix = aim.matrix - shares @ aim.matrix if aim.rows.diagonal else aim.matrix
    return moments, torch.linalg.vector_norm(aim.rows.weigh(matrix.T), dim=1).square()


def input_rounding_loss(moments: Tensor, costs: Tensor, block: int) -> float:
    """Predict what llama.cpp's kernels add, which round each `block` of inputs to 8 bits.

    `moments` has each input's second moment, and `costs` the loss of a unit of noise in it. The
    step follows the block's largest input, so one huge feature spoils 31 others or 255.
    """
    # The largest of normal inputs has about `usual` times their second moment.
    moments, usual = moments.view(-1, block), 2 * math.log(block) - 2
    peaks = moments.amax(1).maximum(usual * moments.median(1).values)
    return float(peaks @ costs.view(-1, block).sum(1)) / (12 * 127**2)
