"""The choice of truncated SVD, over shapes, spectra and ranks."""

from functools import partial

from result_tables import Table, Tables
from timing import medians
from torch import Tensor

from solver_speed.problems import Benchmark, decaying, least_errors, squared_error
from wlra_compress.lowrank import truncated_svd

_SPECTRA = {"slow": 0.25, "fast": 1.5}


def run(benchmark: Benchmark) -> Tables:
    shapes = [(200, 64)] if benchmark.quick else [(9216, 1024), (1024, 1024), (768, 3072)]
    table: Table = []
    for n, d in shapes:
        for spectrum, power in _SPECTRA.items():
            matrix = decaying(n, d, power, benchmark.device)
            least = least_errors(matrix)
            for rank in (1, 20) if benchmark.quick else (1, 20, 100, 300):
                figures = _compare(matrix, rank, least[rank], benchmark)
                table.append({"matrix": f"{n} x {d}, {spectrum}", "rank": rank, **figures})
    return {"Truncated SVD, in ms": table}


def _compare(matrix: Tensor, rank: int, least: float, benchmark: Benchmark) -> dict[str, float]:
    solvers = {
        algorithm: partial(truncated_svd, matrix, rank, algorithm=algorithm)
        for algorithm in ("auto", "krylov", "gram", "exact")
    }
    seconds = medians(solvers, min(benchmark.rounds, 3), benchmark.device)
    u, s, vh = solvers["auto"]()
    excess = squared_error(matrix, u * s, vh) / least - 1
    return {
        **{name: 1000 * value for name, value in seconds.items()},
        "excess loss, %": 100 * excess,
    }
