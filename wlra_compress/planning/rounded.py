"""Solves a site's weighted problem for a choice that has bits."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from wlra_compress.distributed import Tensors
from wlra_compress.layers.choice import Choice
from wlra_compress.layers.forms.separable import joined
from wlra_compress.planning.objectives import Kronecker
from wlra_compress.planning.separable import Separable
from wlra_compress.rounding.factors import Factorization
from wlra_compress.rounding.matrix import Rounded, round_matrix
from wlra_compress.rounding.packing import pack_places
from wlra_compress.rounding.weighting import Weighting, weighted


@dataclass(frozen=True)
class Rounding:
    """An (n, d) matrix, and the weightings of its rows (G) and of its columns (C)."""

    matrix: Tensor
    rows: Weighting
    columns: Weighting
    table: bool = False

    @classmethod
    def of(cls, aim: Kronecker, table: bool) -> "Rounding":
        def side(root: Tensor | None, size: int) -> Weighting:
            root = aim.matrix.new_ones(size) if root is None else root
            return Weighting.of(root.square() if root.ndim == 1 else root @ root.T)

        outputs, inputs = aim.matrix.shape
        return cls(aim.matrix, side(aim.output_root, outputs), side(aim.input_root, inputs), table)

    @cached_property
    def by_importance(self) -> Tensor:
        """The rows of a table, from the one that has most weighted energy down."""
        energies = self.columns.weigh(self.matrix).square().sum(1)
        return (self.rows.pivots * (energies + energies.mean())).argsort(
            descending=True, stable=True
        )

    def bands(self, sizes: list[int]) -> list["Rounding"]:
        """Split a table, whose rows are weighted one by one."""
        return [
            Rounding(
                self.matrix[rows], Weighting.of(self.rows.pivots[rows]), self.columns, table=True
            )
            for rows in self.by_importance.split(sizes)
        ]

    def round(self, choice: Choice, seed: int) -> tuple[Tensors, Tensor]:
        """Return the state dict of the layer for `choice`, and the matrix that it holds."""
        if choice.bands:
            places, tensors, values = self.by_importance.argsort(), Tensors(), []
            sizes, choices = zip(*choice.bands, strict=True)
            for index, (band, own) in enumerate(zip(self.bands(list(sizes)), choices, strict=True)):
                parts, fit = band.round(own, seed)
                tensors |= {f"bands.{index}.{key}": tensor for key, tensor in parts.items()}
                values.append(fit)
            return tensors | {"bands.places": pack_places(places)}, torch.cat(values)[places]
        grids = [grid for _, grid in choice.grids((len(self.matrix), self.matrix.shape[1]))]
        if choice.rank is None:
            rounded = round_matrix(self.matrix, grids[0], self.rows, self.columns)
            return _state("matrix", rounded), rounded.values
        factorization = Factorization(self.matrix, self.rows, self.columns, choice.rank, seed)
        if self.table:
            factorization.lengthen_rows()
        left, right = factorization.round(*grids)
        return _state("left", left) | _state("right", right), left.values @ right.values


def solve_rounded(aim: Kronecker, choice: Choice, table: bool, seed: int) -> Tensors:
    """Return the layer's tensors, and as "error" its weighted error over its weighted norm."""
    if choice.taps > 1:
        return _solve_separable(Separable.of(aim, choice.taps), choice, seed)
    problem = Rounding.of(aim, table)
    tensors, fit = problem.round(choice, seed)
    error, norm = (
        weighted(m, problem.rows, problem.columns).norm() for m in (fit - aim.matrix, aim.matrix)
    )
    error = error / norm if norm > 0 else norm
    return tensors | aim.bias(lambda x: fit @ x) | {"error": error}


def _solve_separable(problem: Separable, choice: Choice, seed: int) -> Tensors:
    """Round the k x 1 kernels, refit the 1 x k ones to them, and round those."""
    assert choice.rank is not None
    aim, nearest = problem.aim, Rounding.of(problem.rearranged, table=False)
    (_, left_grid), (_, right_grid) = choice.grids((len(aim.matrix), aim.matrix.shape[1]))
    factorization = Factorization(
        nearest.matrix, nearest.rows, nearest.columns, choice.rank, seed, True
    )
    right = factorization.round_right(left_grid, right_grid)
    values, root = problem.left_for(right.values)
    own = Rounding.of(Kronecker(values, root, aim.output_root), table=False)
    left = round_matrix(values, left_grid, own.rows, own.columns)
    return (
        _state("left", left)
        | _state("right", right)
        | aim.outcome(joined(left.values, right.values))
    )


def _state(name: str, rounded: Rounded) -> Tensors:
    gain = rounded.values.new_ones(())
    return {f"{name}.codes": rounded.codes, f"{name}.scale": rounded.scale, f"{name}.gain": gain}
