"""The choices of a site under a byte budget: what each costs, and the error that it would have."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch

from wlra_compress.distributed import Tensors
from wlra_compress.layers.choice import GROUPS, Choice
from wlra_compress.layers.forms import form_for
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.planning.budget import best_buys, frontier
from wlra_compress.planning.objectives import Kronecker
from wlra_compress.planning.rounded import Rounding
from wlra_compress.planning.separable import Separable
from wlra_compress.planning.tables import band_sizes
from wlra_compress.rounding.factors import Factorization
from wlra_compress.rounding.grid import WIDTHS
from wlra_compress.rounding.matrix import matrix_errors

TRUNCATION_COST = 3.0
"""In tables and convolutions, truncation harms the output more than rounding of equal error does.

A token's row matters when the input points its way, and truncation shortens it along that way.
In an image, what truncation loses adds up over positions, whereas rounding's noise cancels.
One C for all rows shows neither."""

_RANK_GROWTH = 1.06
_EVERY_RANK_UP_TO = 32


@dataclass(frozen=True)
class Candidates:
    """The rounded forms of a matrix of `shape`, with ranks that are a `multiple`.

    With `taps`, they are its separable factors.
    """

    shape: tuple[int, int]
    multiple: int
    itemsize: int
    taps: int = 1

    @cached_property
    def ranks(self) -> list[int]:
        """Every low rank, then steps of a few percent that fill whole bytes."""
        n, d = self.shape[0] * self.taps, self.shape[1] // self.taps
        # Factors may store more numbers than the matrix, for they round better, but not many.
        highest, ranks, rank = min(n, d, int(1.3 * n * d / (n + d))), [], self.multiple
        while rank <= highest:
            ranks.append(rank)
            unit = self.multiple if rank < _EVERY_RANK_UP_TO else math.lcm(8, self.multiple)
            rank = max(rank // unit + 1, int(rank * _RANK_GROWTH / unit)) * unit
        return sorted({*ranks, highest - highest % self.multiple} - {0})

    @cached_property
    def widths(self) -> list[tuple[int, int]]:
        """The bits of the left and the right factor. The smaller factor may have more."""
        pairs = [(large, small) for large in WIDTHS for small in WIDTHS if small >= max(2, large)]
        return (
            pairs
            if self.taps > 1 or self.shape[0] >= self.shape[1]
            else [pair[::-1] for pair in pairs]
        )

    @cached_property
    def choices(self) -> list[Choice]:
        matrices = [Choice(bits=(bits,), group=group) for group in GROUPS for bits in WIDTHS]
        factors = [
            Choice(r, bits=w, group=GROUPS[-1], taps=self.taps)
            for r in self.ranks
            for w in self.widths
        ]
        return factors if self.taps > 1 else matrices + factors

    @cached_property
    def costs(self) -> list[int]:
        return [form_for(c).nbytes(self.shape, c, self.itemsize) for c in self.choices]

    def separable_errors(self, problem: Separable, seed: int) -> torch.Tensor:
        nearest, ranks = Rounding.of(problem.rearranged, table=False), self.ranks
        factorization = Factorization(
            nearest.matrix, nearest.rows, nearest.columns, ranks[-1], seed, True
        )
        rounding = factorization.errors(ranks, self.widths, truncation=0)
        return (TRUNCATION_COST * problem.tails(ranks[-1], seed)[ranks, None] + rounding).flatten()

    def errors(self, problem: Rounding, truncation: float, seed: int) -> torch.Tensor:
        """Estimate the weighted squared error of each of the `choices`."""
        parts = problem.matrix, problem.rows, problem.columns
        grids = [c.grids(self.shape)[0][1] for c in self.choices if c.rank is None]
        errors = [
            torch.tensor(
                matrix_errors(parts[0], grids, *parts[1:]), dtype=torch.float64, device="cpu"
            )
        ]
        if self.ranks:
            factorization = Factorization(*parts, self.ranks[-1], seed)
            errors.append(factorization.errors(self.ranks, self.widths, truncation).flatten())
        return torch.cat(errors)


class Terms(NamedTuple):
    """What the caller allows, and the error that each multiply-add of a row counts as."""

    widths: Collection[int]
    factorize: bool
    price: float = 0
    stretch: float = 1
    groups: int = 1

    def allow(self, choice: Choice) -> bool:
        return (self.factorize or choice.rank is None) and all(
            b in self.widths for b in choice.bits
        )

    def charge(self, shape: tuple[int, int], choice: Choice) -> float:
        return self.price and self.price * choice.multiply_adds(shape, self.stretch, self.groups)


@dataclass(frozen=True)
class ByteMenu:
    """The choices for a matrix of `shape`. A large `table` may also be split into bands."""

    shape: tuple[int, int]
    itemsize: int
    table: bool
    multiple: int
    operation: Operation

    @cached_property
    def _whole(self) -> dict[str, Candidates]:
        parts = {
            key: Candidates(self.shape, self.multiple, self.itemsize, taps)
            for key, taps in {"all": 1, "separable": self.operation.taps}.items()
            if key == "all" or taps > 1
        }
        return {key: part for key, part in parts.items() if part.choices}

    @cached_property
    def _bands(self) -> dict[str, Candidates]:
        sizes = band_sizes(self.shape[0]) if self.table else []
        return {
            str(index): Candidates((rows, self.shape[1]), self.multiple, self.itemsize)
            for index, rows in enumerate(sizes if len(sizes) > 1 else [])
        }

    def estimate(self, aim: Kronecker, seed: int) -> Tensors:
        """Return the errors that `listed` takes."""
        problem = Rounding.of(aim, self.table)
        truncation = TRUNCATION_COST if self.table or not self.operation.takes_rows else 1
        errors = {"all": self._whole["all"].errors(problem, truncation, seed)}
        if separable := self._whole.get("separable"):
            errors["separable"] = separable.separable_errors(
                Separable.of(aim, separable.taps), seed
            )
        sizes = [band.shape[0] for band in self._bands.values()]
        pairs = zip(self._bands.items(), problem.bands(sizes) if sizes else [], strict=True)
        return errors | {key: band.errors(own, truncation, seed) for (key, band), own in pairs}

    def allowed(self, terms: Terms) -> dict[Choice, int]:
        """Return the bytes of each choice without bands, which do not depend on any data."""
        pairs = (
            pair for p in self._whole.values() for pair in zip(p.choices, p.costs, strict=True)
        )
        return {choice: cost for choice, cost in pairs if terms.allow(choice)}

    def listed(
        self, errors: Mapping[str, torch.Tensor], terms: Terms
    ) -> dict[Choice, tuple[int, float]]:
        """Return the `frontier` of (bytes, error), with the charge for arithmetic in the error."""

        def points(key: str, part: Candidates) -> dict[Choice, tuple[int, float]]:
            listed = zip(part.choices, part.costs, errors[key].tolist(), strict=True)
            return {
                c: (cost, e + terms.charge(part.shape, c))
                for c, cost, e in listed
                if terms.allow(c)
            }

        menu = {c: point for item in self._whole.items() for c, point in points(*item).items()}
        # The bands are bought in the order that one price for a byte gives.
        menus = {key: frontier(points(key, band)) for key, band in self._bands.items()}
        costs = {key: [cost for cost, _ in own.values()] for key, own in menus.items()}
        losses = {key: [error for _, error in own.values()] for key, own in menus.items()}
        for picks in best_buys(costs, losses) if menus else ():
            choice = Choice(
                bands=tuple((self._bands[k].shape[0], list(menus[k])[i]) for k, i in picks.items())
            )
            error = sum(losses[key][index] for key, index in picks.items())
            menu[choice] = form_for(choice).nbytes(self.shape, choice, self.itemsize), error
        return frontier(menu)
