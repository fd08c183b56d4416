"""The forms that each site can take, and the error that each would have."""

import math
from collections.abc import Callable, Collection
from functools import cache, cached_property
from itertools import islice
from statistics import median
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.distributed import Tensors
from wlra_compress.layers.forms.factors import Factors
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.forms.reweighted import Reweighted
from wlra_compress.layers.forms.separable import Separable
from wlra_compress.lowrank.svd.truncated import singular_values
from wlra_compress.options import Size
from wlra_compress.pipeline.allocation.budgets import Budget, Bytes
from wlra_compress.pipeline.allocation.quantized import QuantizedForms
from wlra_compress.pipeline.allocation.rates import CodedForms
from wlra_compress.pipeline.solving.problems import Problems
from wlra_compress.pipeline.solving.separable import highest_rank

_WORTH_TWO_PRODUCTS = 0.75
"""For a `runtime`, factors have at most this share of their matrix's entries. Larger ones may
quantize better, but are slower there than the matrix."""


class Estimates:
    """Errors are computed at their first use, and serve all later sizes."""

    def __init__(self, problems: Problems) -> None:
        self.problems, self.sites = problems, problems.sites
        # Layers of one shape share their list of forms.
        self._listed, self._errors = cache(_forms_of), cache(self._quantized_errors)

    def forms(self, name: str, size: Size) -> list[Form]:
        """List what `size` lets the site become, but for bands. This needs no statistics."""
        if size.in_bytes:
            forms: list[Form] = self.quantized_forms(name, size).by_bytes
            return [form for form in forms if self.allows(name, size, form)]
        site, step, taps = self.sites[name], size.multiple, self.sites[name].operation.taps
        with_weights = self.problems.method.stores_weights and site.operation.takes_rows
        forms = [
            Reweighted(rank, self.problems.options.weight_rank) if with_weights else Factors(rank)
            for rank in range(step, min(site.shape) + 1, step)
        ]
        if size.keep_flops is not None and taps > 1:
            ranks = range(step, highest_rank(site.shape, taps) + 1, step)
            forms += [Separable(rank, taps) for rank in ranks]
        return [form for form in forms if form.numbers(site.shape) < site.numbers]

    def least_forms(self, name: str, budget: Budget) -> list[Form]:
        """List some of the `forms`, among which is the one that costs least."""
        if not isinstance(budget, Bytes):
            return self.forms(name, budget.size)
        sized = self.quantized_forms(name, budget.size).by_bytes
        return list(islice((form for form in sized if self.allows(name, budget.size, form)), 1))

    def allows(self, name: str, size: Size, form: Form) -> bool:
        """Tell whether the caller's `bits`, `factorize` and `runtime` permit a quantized form."""
        limited = size.bits is not None or size.runtime is not None
        if limited and any(codec.bits not in size.widths for codec in form.codecs):
            return False
        if isinstance(form, Factors) and size.runtime and name not in self.problems.tables:
            shape = self.sites[name].shape
            return size.factorize and form.numbers(shape) <= _WORTH_TWO_PRODUCTS * math.prod(shape)
        return size.factorize or not isinstance(form, Factors)

    def truncation_error(self, name: str, form: Form) -> float:
        """Return the weighted squared error of factors in floats."""
        assert isinstance(form, Factors)
        tails = self._separable_tails if isinstance(form, Separable) else self._tails
        return tails[name][form.rank]

    @cached_property
    def measured(self) -> list[str]:
        """The sites that have statistics."""
        if len(self.problems.source.parts) > 1:
            # Finding out takes a pass for each part, so get the spectra from the same passes.
            return list(self._tails)
        return [name for name in self.sites if self.problems.measured(name)]

    @cached_property
    def with_unlike_inputs(self) -> set[str]:
        """The sites whose inputs are in unlike units. A model in parts gets no pass for this."""
        if len(self.problems.source.parts) > 1:
            return set()

        def job(problems: Problems, name: str) -> Tensors:
            return {"": torch.tensor(float(problems.has_unlike_inputs(name)), device="cpu")}

        return {name for name, found in self.problems.for_each(job, "Ranking").items() if found[""]}

    def quantized_forms(self, name: str, size: Size) -> Any:
        """Return the site's `QuantizedForms`, or its `CodedForms` if `size` asks for those."""
        site, table = self.sites[name], name in self.problems.tables
        layer = site.shape, site.operation, self.problems.saved_dtype(name).itemsize, table
        return self._listed(size.entropy, site.needs_row_scales, *layer, size.multiple)

    def quantized_errors(self, size: Size) -> dict[str, Tensors]:
        """Return what the `candidates` of each site's `quantized_forms` take."""
        return self._errors(Size(entropy=size.entropy, multiple=size.multiple))

    @cached_property
    def _tails(self) -> dict[str, list[float]]:
        """Each rank's error from 0 up: the sum of the squared singular values that it drops."""

        def tails(problems: Problems, name: str) -> Tensor:
            energies = singular_values(problems.objective(name).weighted()).cpu().double() ** 2
            return F.pad(energies.flip(0).cumsum(0).flip(0), (0, 1))

        return self._for_measured(tails, self.sites, "Ranking")

    @cached_property
    def _separable_tails(self) -> dict[str, list[float]]:
        sites = {name: site for name, site in self.sites.items() if site.operation.taps > 1}
        ranks = {name: highest_rank(s.shape, s.operation.taps) for name, s in sites.items()}

        def tails(problems: Problems, name: str) -> Tensor:
            problem = problems.separable(name)
            return problem.tails(problem.right(ranks[name], problems.run.seed))

        return self._for_measured(tails, [n for n in ranks if ranks[n]], "Ranking separable")

    def _for_measured(
        self, compute: Callable[[Problems, str], Tensor], names: Collection[str], label: str
    ) -> dict[str, list[float]]:
        def job(problems: Problems, name: str) -> Tensors:
            wanted = name in names and problems.measured(name)
            return {"": compute(problems, name)} if wanted else {}

        return {name: t[""].tolist() for name, t in self.problems.for_each(job, label).items() if t}

    def _quantized_errors(self, size: Size) -> dict[str, Tensors]:
        def estimate(problems: Problems, name: str) -> Tensors:
            forms = self.quantized_forms(name, size)
            aim = problems.for_quantization(name, entropy=size.entropy)
            scaled = {} if size.entropy else {"unlike_inputs": problems.has_unlike_inputs(name)}
            errors = forms.estimate(aim, problems.run.seed, **scaled)
            return errors | {"measured": torch.tensor(float(problems.measured(name)), device="cpu")}

        found = self.problems.for_each(estimate, "Ranking")
        # A site without statistics is taken to matter as much as the median site does.
        worst = {name: float(errors["worst"]) for name, errors in found.items()}
        known = [worst[name] for name, errors in found.items() if errors["measured"]]
        for name, errors in found.items():
            guessed = known and not errors["measured"] and worst[name]
            weight = median(known) / worst[name] if guessed else 1.0
            errors["weight"] = errors["worst"].new_tensor(weight)
        return found


def _forms_of(entropy: bool, row_scales: bool, *layer: Any) -> QuantizedForms | CodedForms:
    return CodedForms(*layer) if entropy else QuantizedForms(*layer, row_scales)  # type: ignore[call-arg]
