"""Lists each tensor's types with their bytes, errors and times, and lets the allocator pick."""

import math
from collections.abc import Mapping
from functools import cache
from itertools import starmap
from typing import cast

import torch
from torch import Tensor

from wlra_compress.deploy.gguf.matching import POSITIONS, Matching
from wlra_compress.deploy.gguf.pieces import Rearranged
from wlra_compress.deploy.gguf.search import grouped
from wlra_compress.deploy.gguf.template import Template
from wlra_compress.deploy.gguf.types import FLOAT_PICOSECONDS, TYPES, BlockType
from wlra_compress.distributed import Tensors
from wlra_compress.errors import Error
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.forms.whole import DENSE, Whole
from wlra_compress.pipeline.allocation.knapsack import Candidate, frontier, pick_by_error
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.pipeline.solving.problems import Problems
from wlra_compress.text import describe_bytes

_SAFEST = TYPES["Q8_0"]
"""For weights of which calibration shows too little, as of positions beyond its windows."""
_WORTH_OF_TIME = 3
"""A file may lose this many percent more for each percent by which it generates faster."""
_ROUNDS = 4
_UNKNOWN_LOSS = 1e25
"""With no statistics, a tensor is the last to give up bytes."""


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

    def plan(self, errors: Mapping[str, Tensors], max_bytes: int) -> Plan:
        """Spend `max_bytes` on the whole file, given the `errors` of each site from `estimate`."""
        forms: dict[str, Form] = {}
        for key, kind in self._pick(errors, max_bytes - self._fixed).items():
            for site in self._matching.sites(self._groups[key]):
                pieces = self._rearranged.get(site)
                forms[site] = Whole(
                    codecs=(Rearranged(kind.bits, kind, pieces) if pieces else kind,)
                )
        return Plan(forms, {}, targeted=0)

    def _pick(self, errors: Mapping[str, Tensors], limit: int) -> dict[str, BlockType]:
        """Minimize log(loss) + `_WORTH_OF_TIME` · log(time) within `limit` bytes.

        That is linear near a plan, with a price of time that follows from the plan's totals. The
        groups that stay in floats are left out of the result.
        """
        losses = {key: self._losses(key, errors) for key in self._groups}
        price, picks = 0.0, dict[str, BlockType | None]()
        for _ in range(_ROUNDS):
            lists = {key: self._candidates(key, each, price) for key, each in losses.items()}
            forms = {key: pick.form for key, pick in pick_by_error(lists, limit).items()}
            picks = {
                k: cast("BlockType", f.codecs[0]) if f.codecs else None for k, f in forms.items()
            }
            loss = sum(x for key, kind in picks.items() if (x := losses[key][kind]) < _UNKNOWN_LOSS)
            price = _WORTH_OF_TIME * loss / max(1, sum(starmap(self._time, picks.items())))
        return {key: kind for key, kind in picks.items() if kind}

    def _losses(self, key: str, errors: Mapping[str, Tensors]) -> dict[BlockType | None, float]:
        measured = [errors[s] for s in self._matching.sites(self._groups[key]) if errors[s]]

        def loss(kind: BlockType) -> float:
            if measured:
                return sum(float(each[kind.label]) for each in measured)
            return 0 if kind == _SAFEST else _UNKNOWN_LOSS * 4.0 ** (_SAFEST.bits - kind.bits)

        return {None: 0.0} | {kind: loss(kind) for kind in self._offered(key)}

    def _candidates(
        self, key: str, losses: Mapping[BlockType | None, float], price: float
    ) -> list[Candidate]:
        return frontier(
            Candidate(
                Whole(codecs=(kind,)) if kind else DENSE,
                self._cost(key, kind),
                loss + price * self._time(key, kind),
            )
            for kind, loss in losses.items()
        )

    def _time(self, key: str, kind: BlockType | None) -> float:
        """Predict the picoseconds that a group takes of each generated token."""
        weights = sum(map(self._template.multiplied, self._groups[key]))
        return weights * (kind.picoseconds if kind else FLOAT_PICOSECONDS)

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
