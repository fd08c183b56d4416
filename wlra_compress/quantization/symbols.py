"""The probability model of entropy-coded integers. `coding/` writes the bits.

A magnitude is a symbol and some raw low bits. Each row and each column has a class, which is
the typical size of its integers in half octaves. An entry's context is the sum of the two, and
each run of neighbouring contexts has its own table of the symbols' frequencies.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

LARGEST = 2**23 - 1
"""The largest magnitude. float32 holds it exactly."""
SYMBOLS = 88
CLASSES = 128
TOTAL = 4096
"""The sum of a table's frequencies."""

_DIRECT = 8
_CHUNK = 2**20


class FrequencyTable(NamedTuple):
    contexts: int
    """How many it serves, after those of the tables before it."""
    roots: list[int]
    """From 0 to 255 for each symbol up to the last that occurs. Counts go with their squares."""

    def frequencies(self) -> list[int]:
        """Scale the counts to `TOTAL`. Only integers take part, so every reader gets the same."""
        counts = [root * root for root in self.roots]
        spare, total = TOTAL - sum(map(bool, counts)), sum(counts)
        scaled = [count and 1 + count * spare // total for count in counts]
        scaled[counts.index(max(counts))] += TOTAL - sum(scaled)
        return scaled + [0] * (SYMBOLS - len(scaled))


def raw_bits(symbols: Tensor) -> Tensor:
    """Count the low bits of a magnitude that its symbol leaves open."""
    return (symbols // 4 - 1).clamp(min=0)


def least_magnitudes(symbols: Tensor) -> Tensor:
    """Magnitudes below 8 are their own symbols. Above that, an octave has four."""
    return torch.where(symbols < _DIRECT, symbols, (4 + symbols % 4) << raw_bits(symbols))


def symbols_of(magnitudes: Tensor) -> Tensor:
    every = torch.arange(int(magnitudes.max()) + 1, device=magnitudes.device)
    starts = least_magnitudes(torch.arange(SYMBOLS, device=magnitudes.device))
    table = torch.bucketize(every, starts, right=True, out_int32=True) - 1
    return table.index_select(0, magnitudes.flatten()).view(magnitudes.shape)


def count_symbols(symbols: Tensor, row_classes: Tensor, column_classes: Tensor) -> Tensor:
    """Count the (n, d) `symbols` in each context, as (contexts, SYMBOLS) on the CPU."""
    rows, columns = row_classes.int() * SYMBOLS, column_classes.int() * SYMBOLS
    cells, step = int(rows.max() + columns.max()) + SYMBOLS, max(1, _CHUNK // len(columns))
    chunks = zip(symbols.split(step), rows.split(step), strict=True)
    keys = ((part + starts[:, None]).add_(columns).flatten() for part, starts in chunks)
    return (
        torch.stack([key.bincount(minlength=cells) for key in keys]).sum(0).view(-1, SYMBOLS).cpu()
    )


def fit_tables(counts: Tensor) -> tuple[list[FrequencyTable], float]:
    """Cut the contexts into the runs that take the fewest bits, with their tables.

    Also return those bits, which leave out signs and raw bits.
    """
    used = int(counts.any(0).nonzero().max()) + 1
    sums = torch.cat([counts.new_zeros(1, used), counts[:, :used].cumsum(0)])
    runs = (sums[:, None] - sums).clamp(min=0).double()
    nats = runs.sum(2).xlogy(runs.sum(2)) - runs.xlogy(runs).sum(2)
    lengths = ((runs > 0) * torch.arange(1, used + 1, device="cpu")).amax(2)
    costs = torch.where(lengths > 0, nats / math.log(2) + 8 * (2 + lengths), math.inf).tolist()
    best = [(0.0, 0)]
    for end in range(1, len(sums)):
        best.append(min((best[start][0] + costs[end][start], start) for start in range(end)))
    tables, end = list[FrequencyTable](), len(counts)
    while end:
        start = best[end][1]
        run = (sums[end] - sums[start])[: lengths[end, start]].tolist()
        roots = [count and max(1, math.isqrt(255**2 * count // max(run))) for count in run]
        tables, end = [FrequencyTable(end - start, roots), *tables], start
    return tables, best[-1][0]
