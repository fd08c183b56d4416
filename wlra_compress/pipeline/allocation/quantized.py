"""The quantized forms of one site, with the bytes of each and an estimate of its error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product

import torch
from torch import Tensor

from wlra_compress.distributed import Tensors
from wlra_compress.layers.forms.banded import Banded
from wlra_compress.layers.forms.factors import Factors
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.forms.separable import Separable
from wlra_compress.layers.forms.whole import DENSE
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.pipeline.allocation.knapsack import Candidate, frontier, picks_at_each_price
from wlra_compress.pipeline.solving.embeddings import band_sizes
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.pipeline.solving.quantized import WeightedMatrix
from wlra_compress.pipeline.solving.separable import SeparableProblem
from wlra_compress.quantization import CODECS, Codec, Grid, ScaledGrid, Shape
from wlra_compress.quantization.factors import CodecPair, Factorization, shrinkage_penalty
from wlra_compress.quantization.scaled_grid import column_scales

TRUNCATION_COST = 3.0
"""In tables and convolutions, truncation harms the output more than quantization of equal error.
It shortens a token's row along the way that matters, and adds up over an image's positions, where
noise cancels. One C shows neither. Fitted on distilgpt2's and DistilBERT's tables and ResNet-18."""


_RANK_GROWTH = 1.06
_EVERY_RANK_UP_TO = 32


def ranks_of(shape: Shape, multiple: int, taps: int = 1) -> list[int]:
    """List every low rank, then steps of a few percent that fill whole bytes."""
    n, d = shape[0] * taps, shape[1] // taps
    # Factors may store more numbers than the matrix, for they quantize better, but not many.
    # At full rank, the matrix itself serves.
    highest = min(min(n, d) - (taps == 1), int(1.3 * n * d / (n + d)))
    ranks, rank = [], multiple
    while rank <= highest:
        ranks.append(rank)
        unit = multiple if rank < _EVERY_RANK_UP_TO else math.lcm(8, multiple)
        rank = max(rank // unit + 1, int(rank * _RANK_GROWTH / unit)) * unit
    return sorted({*ranks, highest - highest % multiple} - {0})


@dataclass(frozen=True)
class _Family:
    """The forms of a matrix of `shape`: whole and as factors, or with `taps` as separable ones."""

    shape: Shape
    multiple: int
    itemsize: int
    row_scales: bool
    taps: int = 1
    scaled: bool = False
    """Whether the matrix that the inputs meet has a scale for each column."""

    @cached_property
    def ranks(self) -> list[int]:
        return ranks_of(self.shape, self.multiple, self.taps)

    @cached_property
    def pairs(self) -> list[CodecPair]:
        """The codecs of the left and the right factor. The smaller factor may have more bits."""
        offers = (product(kind.offered(factor=True), repeat=2) for kind in CODECS.values())
        pairs = [(a, b) for a, b in chain(*offers) if b.bits >= max(2, a.bits)]
        left_is_larger = self.taps > 1 or self.shape[0] >= self.shape[1]
        return pairs if left_is_larger else [(b, a) for a, b in pairs]

    @cached_property
    def wholes(self) -> list[Form]:
        codecs = (codec for kind in CODECS.values() for codec in kind.offered(factor=False))
        return [self._stored(DENSE, codec) for codec in codecs if self.taps == 1]

    @cached_property
    def sized(self) -> list[tuple[Form, int]]:
        """Each form with its bytes."""
        floats = (Separable(r, self.taps) if self.taps > 1 else Factors(r) for r in self.ranks)
        factors = [self._stored(form, *pair) for form in floats for pair in self.pairs]
        return [(form, form.nbytes(self.shape, self.itemsize)) for form in self.wholes + factors]

    def _stored(self, form: Form, *codecs: Codec) -> Form:
        if self.scaled and type(last := codecs[-1]) is Grid:
            codecs = *codecs[:-1], ScaledGrid(last.bits, last.block_size)
        stored = form.stored_as(self.shape, *codecs)
        return stored.with_row_scales() if self.row_scales else stored

    def errors(self, problem: WeightedMatrix, truncation: float, seed: int) -> Tensor:
        """Estimate the weighted squared error of each form, in the order of `sized`."""
        parts = problem.matrix, problem.rows, problem.columns
        codecs = (form.codecs[0] for form in self.wholes)
        losses = [c.estimate_loss(*parts) * shrinkage_penalty(c, truncation) for c in codecs]
        errors = torch.tensor(losses, dtype=torch.float64, device="cpu")
        if not self.ranks:
            return errors
        factorization = problem.factorization(Factorization, self.ranks[-1], seed)
        factors = factorization.estimate_losses(self.ranks, self.pairs, truncation)
        return torch.cat([errors, factors.flatten()])

    def separable_errors(self, problem: SeparableProblem, seed: int) -> Tensor:
        ranks, nearest = self.ranks, WeightedMatrix.of(problem.rearranged)
        factorization = nearest.factorization(Factorization, ranks[-1], seed, right_first=True)
        tails = problem.tails(factorization.right)[ranks]
        return factorization.estimate_losses(ranks, self.pairs, TRUNCATION_COST, tails).flatten()


class QuantizedForms:
    """The quantized forms of a matrix of `shape`, at ranks that are a `multiple`.

    An embedding, marked by `table`, may also be in bands.
    """

    def __init__(
        self,
        shape: Shape,
        operation: Operation,
        itemsize: int,
        table: bool,
        multiple: int,
        row_scales: bool,
    ) -> None:
        self._shape, self._itemsize, self._table = shape, itemsize, table
        self._truncation_counts_more = table or not operation.takes_rows
        self._families = {"plain": _Family(shape, multiple, itemsize, row_scales)}
        separable = _Family(shape, multiple, itemsize, row_scales, operation.taps)
        if operation.taps > 1 and separable.ranks:
            self._families["separable"] = separable
        self._scaled = _Family(shape, multiple, itemsize, row_scales, scaled=True)
        sizes = band_sizes(shape[0]) if table else []
        self._bands = {
            f"band {index}": _Family((rows, shape[1]), multiple, itemsize, row_scales)
            for index, rows in enumerate(sizes if len(sizes) > 1 else [])
        }

    @cached_property
    def by_bytes(self) -> list[Form]:
        """The forms that are known before any data is, from the smallest up."""
        sized = (pair for family in self._families.values() for pair in family.sized)
        return [form for form, _ in sorted(sized, key=lambda pair: pair[1])]

    def estimate(self, aim: Kronecker, seed: int, unlike_inputs: bool = False) -> Tensors:
        """Return the errors that `candidates` takes."""
        problem = WeightedMatrix.of(aim, self._table)
        truncation = TRUNCATION_COST if self._truncation_counts_more else 1
        errors = {"plain": self._families["plain"].errors(problem, truncation, seed)}
        if family := self._families.get("separable"):
            separable = SeparableProblem(aim, family.taps)
            errors["separable"] = family.separable_errors(separable, seed)
        if unlike_inputs:
            scale = column_scales(problem.columns)
            evened = replace(
                problem, matrix=problem.matrix / scale, columns=problem.columns.rescaled(scale)
            )
            errors["scaled"] = self._scaled.errors(evened, truncation, seed)
        sizes = [band.shape[0] for band in self._bands.values()]
        bands = zip(self._bands.items(), problem.bands(sizes) if sizes else [], strict=True)
        errors |= {key: band.errors(part, truncation, seed) for (key, band), part in bands}
        return errors | {"worst": errors["plain"].max()}

    def candidates(
        self, errors: Tensors, allows: Callable[[Form], bool], extra: Callable[[Form, Shape], float]
    ) -> list[Candidate]:
        """List those that the caller `allows`, with their bytes, and their errors plus `extra`."""

        def listed(key: str, family: _Family) -> list[Candidate]:
            pairs = zip(family.sized, (errors[key] * errors["weight"]).tolist(), strict=True)
            return [Candidate(f, n, e + extra(f, family.shape)) for (f, n), e in pairs if allows(f)]

        found = [each for item in self._families.items() for each in listed(*item)]
        found += listed("scaled", self._scaled) if "scaled" in errors else []
        bands = {key: frontier(listed(key, band)) for key, band in self._bands.items()}
        for picks in picks_at_each_price(bands) if bands else ():
            form = Banded(tuple((self._bands[k].shape[0], pick.form) for k, pick in picks.items()))
            error = sum(pick.error for pick in picks.values())
            found.append(Candidate(form, form.nbytes(self._shape, self._itemsize), error))
        return found
