"""Lists each tensor's types with their bytes and errors, and lets the allocator pick."""

import math
from collections.abc import Mapping
from functools import cache

import torch
from torch import Tensor

from wlra_compress.deploy.gguf.matching import POSITIONS, Matching
from wlra_compress.deploy.gguf.search import grouped
from wlra_compress.deploy.gguf.template import Template
from wlra_compress.deploy.gguf.types import TYPES, BlockType
from wlra_compress.distributed import Tensors
from wlra_compress.errors import Error
from wlra_compress.layers.forms.whole import DENSE, Whole
from wlra_compress.pipeline.allocation.knapsack import Candidate, frontier, pick_by_error
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.pipeline.solving.problems import Problems
from wlra_compress.text import describe_bytes

_SAFEST = TYPES["Q8_0"]
"""For weights of which calibration shows too little, as of positions beyond its windows."""


class Planner:
    """Picks a type for each tensor of `template` that `matching` has found in the model."""

    def __init__(self, template: Template, matching: Matching) -> None:
        self._template, self._matching = template, matching
        self._groups = {names[0]: names for names in matching.groups()}
        self._kinds = {
            site: [
                kind
                for kind in ([_SAFEST] if POSITIONS in names else TYPES.values())
                if template.shapes[names[0]][-1] % kind.block == 0
            ]
            for names in self._groups.values()
            for site in matching.sites(names)
        }
        self._fixed = template.file_bytes - sum(map(template.nbytes, matching.matrices))

    def check_reach(self, max_bytes: int) -> None:
        """Refuse `max_bytes` if even the smallest types make a larger file."""
        costs = ([self._cost(key, k) for k in (None, *self._offered(key))] for key in self._groups)
        if max_bytes < (least := self._fixed + sum(map(min, costs))):
            raise Error(
                f"{describe_bytes(max_bytes)} is out of reach: the smallest GGUF file of this "
                f"model takes {least:,} bytes. Raise `max_bytes`, or lower `shrink`.",
                cause="out of reach",
            )

    def estimate(self, problems: Problems, site: str) -> Tensors:
        """Predict the loss of each type of a `site`, if `problems` has statistics for it."""
        if not (self._kinds.get(site) and problems.measured(site)):
            return {}
        aim = problems.for_quantization(site)
        columns = cache(lambda group: grouped(aim.columns, group))
        multiplies = any(not user.operation.looks_up for user in problems.sites[site].users)
        costs = _input_costs(aim) if multiplies else None
        return {
            kind.label: aim.matrix.new_tensor(
                kind.estimate_loss(aim.matrix, aim.rows, columns(kind.group))
                + (0 if costs is None else input_rounding_loss(*costs, kind.block))
            )
            for kind in self._kinds[site]
        }

    def plan(self, errors: Mapping[str, Tensors], max_bytes: int) -> Plan:
        """Spend `max_bytes` on the whole file, given the `errors` of each site from `estimate`."""
        lists = {key: self._candidates(key, errors) for key in self._groups}
        forms = {
            site: pick.form
            for key, pick in pick_by_error(lists, max_bytes - self._fixed).items()
            for site in self._matching.sites(self._groups[key])
            if pick.form != DENSE
        }
        return Plan(forms, {}, targeted=0)

    def _candidates(self, key: str, errors: Mapping[str, Tensors]) -> list[Candidate]:
        measured = [
            errors[site] for site in self._matching.sites(self._groups[key]) if errors[site]
        ]

        def error(kind: BlockType) -> float:
            if measured:
                return sum(float(each[kind.label]) for each in measured)
            # With no statistics, it is the last to give up bytes.
            return 0 if kind == _SAFEST else 1e30 * 4.0**-kind.bits

        found = [
            Candidate(Whole(codecs=(kind,)), self._cost(key, kind), error(kind))
            for kind in self._offered(key)
        ]
        return frontier([*found, Candidate(DENSE, self._cost(key, None), 0)])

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
