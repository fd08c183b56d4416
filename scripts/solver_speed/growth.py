"""Time and peak memory at ten times the rows, and the memory of structured products."""

import ctypes
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from result_tables import Table, Tables
from timing import medians

import wlra_compress as wlra
from solver_speed.problems import RANK, Benchmark, layer_like
from wlra_compress import lowrank

_FAMILIES: dict[str, Callable[[int], lowrank.Weights]] = {
    "sparse, 10 entries a row": lambda n: lowrank.sparse_weights(_scattered(n, 10)),
    "all but the diagonal": lowrank.all_but_diagonal,
    "all but 1000 blocks": lambda n: lowrank.all_but_blocks([n // 1000] * 1000),
    "monotone, 1000 lengths": lambda n: lowrank.monotone_missing(
        torch.arange(n) % 1000 * (n // 1000), n
    ),
    "all but a band of width 10": lambda n: lowrank.all_but_band(n, 10),
}


def run(benchmark: Benchmark) -> Tables:
    (n, d), side = benchmark.paper_shapes[-1], 1000 if benchmark.quick else 100_000
    cases = [(rows, rank_one) for rank_one in (False, True) for rows in (n // 10, n)]
    solves: Table = [_solve(rows, d, rank_one, benchmark) for rows, rank_one in cases]
    products: Table = [_product(family, side, benchmark) for family in _FAMILIES]
    return {f"svd_w at rank {RANK}, by rows": solves, f"fit @ x at {side} x {side}": products}


def _solve(n: int, d: int, rank_one: bool, benchmark: Benchmark) -> dict[str, float | str]:
    A, dense = layer_like(n, d, benchmark.device)
    W = lowrank.fit_weights(dense, 1) if rank_one else dense
    solve = partial(wlra.approximate, A, W, RANK, "svd_w")
    added = _added_bytes(solve, benchmark.device)
    return {
        "problem": f"{n} x {d}, {'rank-1' if rank_one else 'dense'} W",
        "ms": 1000 * medians({"": solve}, benchmark.rounds, benchmark.device)[""],
        "added MB": added / 1e6,
        "copies of A": added / A.nbytes,
    }


def _product(family: str, n: int, benchmark: Benchmark) -> dict[str, float | str]:
    A, x = _scattered(n, 3).to(benchmark.device), torch.randn(n, device=benchmark.device)
    fit = wlra.approximate(A, _FAMILIES[family](n), RANK, "svd_w", tolerance=0.1)
    added = _added_bytes(lambda: fit @ x, benchmark.device)
    held = sum(t.nbytes for t in (fit.left, fit.right, *fit.weights.tensors().values()))
    return {
        "weights": family,
        "ms": 1000 * medians({"": lambda: fit @ x}, benchmark.rounds, benchmark.device)[""],
        "MB, with the fit": (held + added) / 1e6,
    }


def _scattered(n: int, per_row: int) -> torch.Tensor:
    """Return a sparse (n, n) matrix with a positive diagonal among its entries."""
    source = torch.Generator().manual_seed(per_row)
    columns = torch.randint(n, (n, per_row), generator=source)
    columns[:, 0] = torch.arange(n)
    indices = torch.stack([torch.arange(n).repeat_interleave(per_row), columns.flatten()])
    values = torch.rand(n * per_row, generator=source)
    return torch.sparse_coo_tensor(indices, values, (n, n), check_invariants=False)


def _added_bytes(work: Callable[[], object], device: torch.device) -> int:
    """Return how far memory rises during `work`. On the CPU, this needs Linux with glibc."""
    work()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    # Freed memory that the allocator kept would hide the rise.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _peak_resident_bytes()
    work()
    return _peak_resident_bytes() - before


def _peak_resident_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
