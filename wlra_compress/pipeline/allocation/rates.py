"""The entropy-coded forms of one site, with the bytes and the error of each at every step."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from wlra_compress.distributed import Tensors
from wlra_compress.layers.forms.banded import Banded
from wlra_compress.layers.forms.factors import Factors
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.forms.separable import Separable
from wlra_compress.layers.forms.whole import DENSE
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.pipeline.allocation.knapsack import Candidate
from wlra_compress.pipeline.allocation.quantized import TRUNCATION_COST, ranks_of
from wlra_compress.pipeline.solving.embeddings import band_sizes
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.pipeline.solving.quantized import WeightedMatrix
from wlra_compress.pipeline.solving.separable import SeparableProblem
from wlra_compress.quantization import Entropy, Shape
from wlra_compress.quantization.components import Components
from wlra_compress.quantization.entropy import PRICE
from wlra_compress.quantization.rates import Prediction, estimate_whole
from wlra_compress.quantization.weighting import loss

_STEPS, _PER_OCTAVE = 112, 4
_ENTRY_BITS = 0.25
"""What an entry counts for besides its bits. It takes memory and time even if it is zero, and
components that are mostly zeros remove less error than predicted. Fitted on the MNIST MLP."""
_CONVOLUTION_TRUNCATION = 12
"""In the place of `TRUNCATION_COST`, beside the unbiased errors of this codec. Fitted on ResNet-18,
whose last convolution loses ten times what is predicted if its rank is cut."""
_PLACE_BITS = 2
"""The entropy of a row's band, if each band is as large as all before it."""
_MOST_BITS = 6.5
"""For each weight of the site. Beyond this, many integers outgrow their 8 bits in memory."""


class CodedForms:
    """The forms of a matrix of `shape`, at ranks that are a `multiple`. A `table` has bands too."""

    def __init__(
        self, shape: Shape, operation: Operation, itemsize: int, table: bool, multiple: int
    ) -> None:
        self._shape, self._itemsize, self._table, self._taps = (
            shape,
            itemsize,
            table,
            operation.taps,
        )
        self._bias_cost = TRUNCATION_COST if table else 1
        self._truncation = self._bias_cost if operation.takes_rows else _CONVOLUTION_TRUNCATION
        self._shapes = {"plain": shape}
        sizes = band_sizes(shape[0]) if table else []
        self._bands = {f"band {i}": (n, shape[1]) for i, n in enumerate(sizes) if len(sizes) > 1}
        self._ranks = {k: ranks_of(s, multiple) for k, s in (self._shapes | self._bands).items()}
        whole, pair = Entropy(), (Entropy(), Entropy())
        self._forms: dict[str, list[Form]] = {
            key: [DENSE.stored_as(shape, whole), *(Factors(rank, codecs=pair) for rank in ranks)]
            for key, ranks in self._ranks.items()
        }
        if operation.taps > 1 and (ranks := ranks_of(shape, multiple, operation.taps)):
            self._ranks["separable"], self._shapes["separable"] = ranks, shape
            self._forms["separable"] = [Separable(r, operation.taps, codecs=pair) for r in ranks]

    @cached_property
    def by_bytes(self) -> list[Form]:
        """The forms that are known before any data is, from the smallest up."""
        forms = (form for key in self._shapes for form in self._forms[key])
        return sorted(forms, key=lambda form: form.nbytes(self._shape, self._itemsize))

    def estimate(self, aim: Kronecker, seed: int) -> Tensors:
        """Return the "steps", and for each family of forms (2, forms, steps) bytes and errors."""
        problem = WeightedMatrix.of(aim, self._table)
        # At the coarsest step every integer is zero.
        norm = math.sqrt(loss(problem.matrix, problem.rows, problem.columns)) or 1.0
        octaves = torch.arange(_STEPS, dtype=torch.float64, device="cpu") / _PER_OCTAVE
        steps = 8 * norm * 2**-octaves
        parts = problem.bands([rows for rows, _ in self._bands.values()]) if self._bands else []
        families = {"plain": problem} | dict(zip(self._bands, parts, strict=True))
        found = {
            key: self._rates(part, self._ranks[key], steps, seed) for key, part in families.items()
        }
        if ranks := self._ranks.get("separable"):
            separable = SeparableProblem(aim, self._taps)
            svd = WeightedMatrix.of(separable.rearranged).factorization(
                Components, ranks[-1], seed, True
            )
            tails = separable.tails(svd.right)[ranks]
            found["separable"] = torch.stack(svd.estimate(ranks, steps, self._truncation, tails))
        for key, rates in found.items():
            rates[0] += rates.new_tensor(
                [self._itemsize * len(f.codecs) for f in self._forms[key]]
            )[:, None]
        return found | {"steps": steps, "worst": steps.new_tensor(norm**2)}

    def _rates(self, problem: WeightedMatrix, ranks: list[int], steps: Tensor, seed: int) -> Tensor:
        sides = problem.rows, problem.columns
        rates: list[Prediction] = [
            estimate_whole(problem.matrix, *sides, steps, self._bias_cost, self._truncation)
        ]
        if ranks:
            svd = problem.factorization(Components, ranks[-1], seed)
            rates.append(svd.estimate(ranks, steps, self._truncation))
        return torch.cat([torch.stack(each) for each in rates], 1)

    def candidates(
        self, rates: Tensors, allows: Callable[[Form], bool], extra: Callable[[Form, Shape], float]
    ) -> list[Candidate]:
        """List the best forms at each step that the caller `allows`, with errors plus `extra`."""
        steps, weight = rates["steps"], float(rates["weight"])

        def best(key: str, shape: Shape) -> list[Candidate]:
            forms, (sizes, errors) = self._forms[key], rates[key]
            added = [extra(form, shape) if allows(form) else math.inf for form in forms]
            errors = weight * errors + errors.new_tensor(added)[:, None]
            held = sizes.new_tensor([form.numbers(shape) for form in forms])[:, None]
            picks = (errors + weight * PRICE * steps**2 * (8 * sizes + _ENTRY_BITS * held)).argmin(
                0, keepdim=True
            )
            columns = picks, sizes.gather(0, picks), errors.gather(0, picks), steps[None]
            listed = zip(*(column[0].tolist() for column in columns), strict=True)
            return [
                Candidate(forms[i], round(size), error, step) for i, size, error, step in listed
            ]

        found = [each for item in self._shapes.items() for each in best(*item)]
        for picks in zip(*(best(*item) for item in self._bands.items()), strict=True):
            pairs = zip(self._bands.values(), picks, strict=True)
            form = Banded(tuple((shape[0], pick.form) for shape, pick in pairs))
            cost = self._places + sum(pick.cost for pick in picks)
            found.append(Candidate(form, cost, sum(pick.error for pick in picks), picks[0].step))
        most = _MOST_BITS * math.prod(self._shape) / 8 + min(each.cost for each in found)
        return [each for each in found if each.cost <= most]

    def sizes(self, rates: Mapping[str, Tensor], form: Form) -> Tensor:
        """Return the bytes of one of the `candidates`' forms at every step."""
        if isinstance(form, Banded):
            bands = zip(self._bands, form.bands, strict=True)
            parts = [rates[key][0, self._forms[key].index(band)] for key, (_, band) in bands]
            return self._places + torch.stack(parts).sum(0)
        key = "separable" if isinstance(form, Separable) else "plain"
        return rates[key][0, self._forms[key].index(form)]

    @property
    def _places(self) -> int:
        return self._shape[0] * _PLACE_BITS // 8
