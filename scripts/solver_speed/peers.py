"""All of `svd_w` against other libraries' truncated SVDs of W∘A, at the same loss."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from result_tables import Table, Tables
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd
from timing import medians
from torch import Tensor

import wlra_compress as wlra
from solver_speed.problems import (
    RANK,
    TOLERANCE,
    Benchmark,
    layer_like,
    least_errors,
    squared_error,
)

Solver = Callable[[], tuple[Tensor, Tensor]]


def run(benchmark: Benchmark) -> Tables:
    return {
        f"svd_w at rank {RANK} on {n} x {d}": _compare(
            *layer_like(n, d, benchmark.device), benchmark
        )
        for n, d in benchmark.paper_shapes
    }


def _compare(A: Tensor, W: Tensor, benchmark: Benchmark) -> Table:
    product = W * A
    least = least_errors(product)[RANK]
    arrays = A.cpu().numpy(), W.cpu().numpy()

    def excess(solver: Solver) -> float:
        left, right = solver()
        return squared_error(product, left.to(A), right.to(A)) / least - 1

    def cheapest(
        peer: Callable[..., Any], name: str, efforts: Iterable[float]
    ) -> dict[str, Solver]:
        """Give a peer the least effort that reaches the loss. It is spared any stopping test."""
        effort = next(effort for effort in efforts if excess(partial(peer, effort)) <= TOLERANCE)
        return {name.format(effort): partial(peer, effort)}

    solvers: dict[str, Solver] = {"svd_w": partial(_ours, A, W)}
    for q in (RANK + 12, 2 * RANK):
        peer = partial(_torch, A, W, q)
        solvers |= cheapest(peer, f"torch.svd_lowrank, q={q}, niter={{}}", range(50))
    solvers |= cheapest(partial(_sklearn, *arrays), "randomized_svd, n_iter={}", range(50))
    solvers |= cheapest(partial(_scipy, *arrays), "svds, tol={}", (0.9, 0.5, 0.3, 0.1, 0.01, 0))
    seconds = medians(
        solvers, 3 * benchmark.rounds, benchmark.device, pause=0 if benchmark.quick else 0.2
    )
    return [
        {
            "solver": name,
            "excess loss, %": 100 * excess(solver),
            "ms": 1000 * seconds[name],
            "time / ours": seconds[name] / seconds["svd_w"],
        }
        for name, solver in solvers.items()
    ]


def _ours(A: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
    fit = wlra.approximate(A, W, RANK, "svd_w", tolerance=TOLERANCE)
    return fit.left, fit.right


def _torch(A: Tensor, W: Tensor, q: int, steps: int) -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)
    u, s, v = torch.svd_lowrank(W * A, q=q, niter=steps)
    return u[:, :RANK] * s[:RANK], v[:, :RANK].T


def _sklearn(A: Any, W: Any, steps: int) -> tuple[Tensor, Tensor]:
    u, s, vh = randomized_svd(W * A, RANK, n_iter=steps, random_state=0)
    return torch.from_numpy(u * s), torch.from_numpy(vh)


def _scipy(A: Any, W: Any, tolerance: float) -> tuple[Tensor, Tensor]:
    u, s, vh = svds(W * A, RANK, tol=tolerance, rng=0)
    return torch.from_numpy(u * s), torch.from_numpy(vh.copy())
