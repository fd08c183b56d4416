"""The paper's m-server setting: each process holds some columns of A."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from wlra_compress.distributed import Communicator, Group
from wlra_compress.errors import Error, check_count
from wlra_compress.lowrank.factors import FactorPair
from wlra_compress.lowrank.fit import Fit
from wlra_compress.lowrank.precision import exact_arithmetic, random_source
from wlra_compress.lowrank.problem import Problem, as_inputs
from wlra_compress.lowrank.svd.krylov import KrylovSpace, block_size
from wlra_compress.lowrank.svd.tiled import repaired
from wlra_compress.lowrank.svd.truncated import check_rank
from wlra_compress.progress import track


class ShardFit(NamedTuple):
    """The `fit` of this process's columns, and the bytes that it handed to collectives."""

    fit: Fit
    bytes_sent: int


def approximate_shards(
    A: Any,
    W: Any,
    rank: int,
    *,
    rounds: int = 6,
    group: Group = None,
    seed: int = 0,
    progress: bool = True,
) -> ShardFit:
    """Run "svd_w" on the columns of all processes side by side, without gathering them.

    Every process calls this with its own (n, dᵢ) columns of A and W, which may be none. All get the
    same left factor. In each of the `rounds` of block Krylov iteration, a process sends O(n·rank)
    numbers, however many columns there are.

    Args:
        A: This process's columns of the matrix.
        W: The weights of those columns.
        rank: The rank of the fit. For the guarantee of `bicriteria`, pass r·k.
        rounds: The number of iterations. More give a closer fit, and send more.
        group: The process group, if not the default one. False works alone.
        seed: The same seed gives the same result.
        progress: Show a progress bar.
    """
    comm = Communicator(group, A.device if isinstance(A, Tensor) else None)
    with comm.barrier_after():
        problem = Problem(*as_inputs(A, W))
        n, width = problem.matrix.shape
        rank, rounds = check_count("rank", rank), check_count("rounds", rounds)
        calls = comm.gather([n, rank, rounds])
        if any(call != calls[0] for call in calls):
            raise Error(f"The processes differ in [rows, rank, rounds]: {calls}. Pass the same.")
        columns = torch.tensor([width], device="cpu")
        comm.sum_([columns])
        check_rank(rank, (n, int(columns)))
        with exact_arithmetic(problem.matrix.device):
            problem = replace(problem, rank=rank, seed=seed, progress=progress)
            factors = _solve(problem, rounds, comm)
    return ShardFit(Fit(factors, rank, not isinstance(A, Tensor)), comm.bytes_sent)


def _solve(problem: Problem, rounds: int, comm: Communicator) -> FactorPair:
    """Find the top eigenvectors of BBᵀ = Σ BᵢBᵢᵀ, for B = W∘A, and project each Bᵢ on them."""
    like, n = problem.matrix, len(problem.matrix)
    # Each shard would choose its own scale. float64 holds the squares without one.
    shard = replace(repaired(problem.reweighted()), divisor=1.0).transposed()
    width, source = min(block_size(problem.rank), n), random_source(problem.seed)
    start = torch.randn(n, width, generator=source, device="cpu")
    space = KrylovSpace(shard, start.to(like.device), torch.float64, comm)
    for _ in track(range(min(rounds, -(-n // start.shape[1]))), "Rounds", problem.progress):
        space.grow()
    coordinates = space.ritz(problem.rank)[1].contiguous()
    comm.broadcast_([coordinates], source=0)
    left, right = space.basis @ coordinates, space.image(coordinates).T
    place = like.device, like.dtype
    return FactorPair(left.to(*place), right.contiguous().to(*place), problem.weights)
