"""Solves a site's weighted problem for a form that has codecs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import torch
from torch import Tensor

from wlra_compress.distributed import Tensors
from wlra_compress.layers.forms.banded import Banded
from wlra_compress.layers.forms.factors import Factors
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.forms.separable import Separable, joined
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.pipeline.solving.separable import SeparableProblem
from wlra_compress.quantization import Encoded, Entropy, Weighting
from wlra_compress.quantization.components import Components
from wlra_compress.quantization.factors import Factorization, WeightedSVD
from wlra_compress.quantization.packing import pack_places
from wlra_compress.quantization.weighting import weighted

SVD = TypeVar("SVD", bound=WeightedSVD)

_MOST_GAIN = 1.25
"""ResNet-18's last layer at 1 bit gains nothing from more."""


@dataclass(frozen=True)
class WeightedMatrix:
    """An (n, d) matrix, and the weightings of its rows (G) and of its columns (C)."""

    matrix: Tensor
    rows: Weighting
    columns: Weighting
    table: bool = False
    zeros: Tensor | None = None
    """A mask of the rows that must stay exactly zero."""

    @classmethod
    def of(cls, aim: Kronecker, table: bool = False, zeros: Tensor | None = None) -> Self:
        return cls(aim.matrix.contiguous(), aim.rows, aim.columns, table, zeros)

    @cached_property
    def by_importance(self) -> Tensor:
        """The rows of a table, from the one that has most weighted energy down."""
        energies = self.columns.weigh(self.matrix).square().sum(1)
        importance = self.rows.pivots * (energies + energies.mean())
        return importance.argsort(descending=True, stable=True)

    def bands(self, sizes: list[int]) -> list[Self]:
        """Split a table, whose rows are weighted one by one."""
        return [self._band(rows) for rows in self.by_importance.split(sizes)]

    def _band(self, rows: Tensor) -> Self:
        weighting = Weighting.of(self.rows.pivots[rows])
        zeros = None if self.zeros is None else self.zeros[rows]
        return replace(self, matrix=self.matrix[rows], rows=weighting, zeros=zeros)

    def zeroed(self, encoded: Encoded, form: Form) -> Encoded:
        """Put the rows of zeros back into the first matrix of `form`."""
        return encoded if self.zeros is None else form.codecs[0].zero_rows(encoded, self.zeros)

    def factorization(
        self, kind: type[SVD], rank: int, seed: int, right_first: bool = False
    ) -> SVD:
        return kind(self.matrix, self.rows, self.columns, rank, seed, right_first)

    def encode(self, form: Form, seed: int) -> Encoded:
        """Return the state dict of the layer for `form`, and the matrix that it holds."""
        if isinstance(form, Banded):
            members = self.by_importance.split([rows for rows, _ in form.bands])
            if isinstance(form.bands[0][1].codecs[0], Entropy):
                # The file then needs only the band of each row.
                members = [rows.sort().values for rows in members]
            bands = zip(map(self._band, members), form.bands, strict=True)
            parts = [band.encode(band_form, seed) for band, (_, band_form) in bands]
            places = torch.cat(members).argsort()
            state = {f"bands.{i}.{k}": t for i, p in enumerate(parts) for k, t in p.tensors.items()}
            values = torch.cat([part.values for part in parts])[places]
            return Encoded(state | {"bands.places": pack_places(places)}, values)
        if not isinstance(form, Factors):
            whole = self.zeroed(form.codecs[0].encode(self.matrix, self.rows, self.columns), form)
            return Encoded(_state(matrix=whole), whole.values)
        factorization = self.factorization(_factoring(form), form.rank, seed)
        if self.table:
            factorization.lengthen_rows()
        left, right = factorization.encode(*form.codecs)
        left = self.zeroed(left, form)
        return Encoded(_state(left=left, right=right), left.values @ right.values)


def quantizer(
    aim: Kronecker, form: Form, table: bool, zeros: Tensor | None, seed: int
) -> Callable[[float], Tensors]:
    """Return what solves at a step, which only entropy coding heeds.

    That gives the layer's tensors, and as "error" its weighted error over its weighted norm.
    """
    target = aim.weighted()
    norm = target.norm().clamp(min=torch.finfo(target.dtype).tiny)

    def solve(step: float) -> Tensors:
        stepped = replace(aim, rows=aim.rows.times(1 / step))
        if isinstance(form, Separable):
            tensors, fit = _encode_separable(
                SeparableProblem(stepped, form.taps), form, zeros, seed
            )
        else:
            tensors, fit = WeightedMatrix.of(stepped, table, zeros).encode(form, seed)
        errors, gain = weighted(fit - aim.matrix, aim.rows, aim.columns), 1.0
        if aim.unbiased:
            gain = _unbiasing_gain(1 + float((errors / norm * target).sum() / norm))
            errors = errors.mul_(gain).add_(target, alpha=gain - 1)
            tensors[next(key for key in tensors if key.endswith("gain"))] *= gain
        return tensors | aim.bias(lambda x: gain * (fit @ x)) | {"error": errors.norm() / norm}

    return solve


def _unbiasing_gain(kept: float) -> float:
    """Return the gain for a fit whose projection on its aim is the share `kept` of that aim.

    The fit of least error is too small, by about its relative squared error. That shortfall adds
    up over positions and layers, where noise cancels.
    """
    # These multiples are exact in bfloat16 too.
    return round(128 / min(1, max(kept, 1 / _MOST_GAIN))) / 128


def _encode_separable(
    problem: SeparableProblem, form: Separable, zeros: Tensor | None, seed: int
) -> Encoded:
    """Quantize the k x 1 kernels, refit the 1 x k ones to them, and quantize those."""
    nearest = WeightedMatrix.of(problem.rearranged)
    svd = nearest.factorization(_factoring(form), form.rank, seed, right_first=True)
    right = svd.encode_right(*form.codecs)
    values, columns = problem.left_for(right.values)
    refitted = WeightedMatrix.of(Kronecker(values, columns, problem.aim.rows), zeros=zeros)
    left = refitted.zeroed(form.codecs[0].encode(values, refitted.rows, refitted.columns), form)
    return Encoded(_state(left=left, right=right), joined(left.values, right.values))


def _factoring(form: Form) -> type[WeightedSVD]:
    return Components if isinstance(form.codecs[0], Entropy) else Factorization


def _state(**matrices: Encoded) -> Tensors:
    gains = {f"{name}.gain": matrix.values.new_ones(()) for name, matrix in matrices.items()}
    return {f"{n}.{k}": t for n, m in matrices.items() for k, t in m.tensors.items()} | gains
