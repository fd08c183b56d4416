"""The choices of a site under a byte budget: what each costs, and the error that it would have."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch

from wlra_compress.distributed import Tensors
from wlra_compress.layers.choice import GROUPS, Choice
from wlra_compress.layers.forms import form_for
from wlra_compress.planning.budget import best_buys
from wlra_compress.planning.rounded import Rounding
from wlra_compress.planning.tables import TRUNCATION_COST, band_sizes
from wlra_compress.rounding.factors import Factorization
from wlra_compress.rounding.grid import WIDTHS
from wlra_compress.rounding.matrix import matrix_errors

_RANK_GROWTH = 1.06
_EVERY_RANK_UP_TO = 32


@dataclass(frozen=True)
class Candidates:
    """All the rounded forms of a matrix of `shape`, with ranks that are a `multiple`."""

    shape: tuple[int, int]
    multiple: int

    @cached_property
    def ranks(self) -> list[int]:
        """Every low rank, then steps of a few percent that fill whole bytes."""
        n, d = self.shape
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
        return pairs if self.shape[0] >= self.shape[1] else [pair[::-1] for pair in pairs]

    @cached_property
    def choices(self) -> list[Choice]:
        matrices = [Choice(bits=(bits,), group=group) for group in GROUPS for bits in WIDTHS]
        return matrices + [
            Choice(r, bits=w, group=GROUPS[-1]) for r in self.ranks for w in self.widths
        ]

    def errors(self, problem: Rounding, seed: int) -> torch.Tensor:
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
            truncation = TRUNCATION_COST if problem.table else 1
            errors.append(factorization.errors(self.ranks, self.widths, truncation).flatten())
        return torch.cat(errors)


@dataclass(frozen=True)
class ByteMenu:
    """The choices for a matrix of `shape`. A large `table` may also be split into bands."""

    shape: tuple[int, int]
    itemsize: int
    table: bool
    multiple: int

    @cached_property
    def _parts(self) -> dict[str, Candidates]:
        sizes = band_sizes(self.shape[0]) if self.table else []
        bands = {str(i): (rows, self.shape[1]) for i, rows in enumerate(sizes) if len(sizes) > 1}
        return {
            key: Candidates(shape, self.multiple)
            for key, shape in ({"all": self.shape} | bands).items()
        }

    def estimate(self, problem: Rounding, seed: int) -> Tensors:
        """Return the errors that `listed` takes."""
        sizes = [part.shape[0] for key, part in self._parts.items() if key != "all"]
        problems = [problem, *(problem.bands(sizes) if sizes else [])]
        pairs = zip(self._parts.items(), problems, strict=True)
        return {key: part.errors(own, seed) for (key, part), own in pairs}

    def least(self, widths: Collection[int], factorize: bool) -> int:
        """Return the fewest bytes, which does not depend on any data."""
        choices = self._parts["all"].choices
        return min(self._cost(self.shape, c) for c in choices if _allowed(c, widths, factorize))

    def listed(
        self, errors: Mapping[str, torch.Tensor], widths: Collection[int], factorize: bool
    ) -> dict[Choice, tuple[int, float]]:
        """Return (bytes, error) by rising cost, for each choice that no cheaper one beats."""
        menus = {
            key: _frontier(
                {
                    choice: (self._cost(part.shape, choice), error)
                    for choice, error in zip(part.choices, errors[key].tolist(), strict=True)
                    if _allowed(choice, widths, factorize)
                }
            )
            for key, part in self._parts.items()
        }
        menu = menus.pop("all")
        # The bands are bought in the order that one price for a byte gives.
        costs = {key: [cost for cost, _ in own.values()] for key, own in menus.items()}
        losses = {key: [error for _, error in own.values()] for key, own in menus.items()}
        for picks in best_buys(costs, losses) if menus else ():
            bands = tuple((self._parts[k].shape[0], list(menus[k])[i]) for k, i in picks.items())
            error = sum(losses[key][index] for key, index in picks.items())
            menu[Choice(bands=bands)] = self._cost(self.shape, Choice(bands=bands)), error
        return _frontier(menu)

    def _cost(self, shape: tuple[int, int], choice: Choice) -> int:
        return form_for(choice).nbytes(shape, choice, self.itemsize)


def _allowed(choice: Choice, widths: Collection[int], factorize: bool) -> bool:
    return (factorize or choice.rank is None) and all(bits in widths for bits in choice.bits)


def _frontier(menu: Mapping[Choice, tuple[int, float]]) -> dict[Choice, tuple[int, float]]:
    kept, least = {}, math.inf
    for choice, (cost, error) in sorted(menu.items(), key=lambda item: item[1]):
        if error < least:
            kept[choice], least = (cost, error), error
    return kept
