"""The choice of algorithm and precision for a truncated SVD."""

import torch
from torch import Tensor

from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.arrays import as_matrix
from wlra_compress.lowrank.entries import finite
from wlra_compress.lowrank.precision import (
    exact_arithmetic,
    has_fast_bfloat16,
    random_source,
    rounds_float32,
    working_dtype,
)
from wlra_compress.lowrank.svd.direct import SVD, full_svd, gram, gram_svd
from wlra_compress.lowrank.svd.krylov import block_size, krylov_svd, sampled_start
from wlra_compress.lowrank.svd.tiled import FirstPass, Tiled, repaired, survey

TOLERANCE = 1e-3
ALGORITHMS = ("auto", "krylov", "gram", "exact")

_SMALL_WORK = 3.5e8
"""Multiply-adds of the Gram route that take as long as the fixed costs of the Krylov route."""
_PROBE_RANK = 20
_NOISE = {torch.bfloat16: 3e-5, torch.float32: 2e-6, torch.float64: 4e-15}
"""The share of a matrix's energy that rounding can add to the squared loss."""


def truncated_svd(
    matrix: Tensor,
    rank: int,
    *,
    seed: int = 0,
    algorithm: str = "auto",
    tolerance: float = TOLERANCE,
) -> SVD:
    """Return u (n, k), s (k,) and vh (k, d), in float32, or float64 if `matrix` is.

    A vector whose singular value is at the level of rounding is finite, but need not have unit
    length.

    Args:
        matrix: The (n, d) matrix.
        rank: The number k of singular values to keep.
        seed: The same seed gives the same result.
        algorithm: "krylov", "gram" or "exact". "auto" picks by shape and rank.
        tolerance: The share by which the squared error of (u * s) @ vh may exceed the least that
            rank k allows.
    """
    matrix = as_matrix("A", matrix)
    rank = check_rank(rank, matrix.shape)
    tolerance = check_number("tolerance", tolerance, zero=True)
    with exact_arithmetic(matrix.device):
        tiled = Tiled(matrix.to(working_dtype(matrix.dtype)))
        return truncate(tiled, rank, seed, algorithm, tolerance)


def singular_values(matrix: Tensor) -> Tensor:
    """Return all singular values of `matrix`, descending, each within 1e-7 of the largest."""
    matrix = finite("A", as_matrix("A", matrix).to_dense(), weights=1.0)
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    with exact_arithmetic(matrix.device):
        squares = linalg.eigvalsh(gram(Tiled(tall), torch.float64))
    return squares.flip(0).clamp_(min=0).sqrt_().to(matrix.device, working_dtype(matrix.dtype))


def check_rank(rank: object, shape: tuple[int, ...]) -> int:
    """Return `rank` as an int, or refuse it if a matrix of this `shape` cannot have it."""
    n, d = shape
    if n == 0 or d == 0:
        raise Error(f"The matrix is empty, of shape {n} x {d}. Pass at least one row and column.")
    rank = check_count("rank", rank)
    if rank > min(n, d):
        raise Error(f"`rank={rank}` is too high for a {n} x {d} matrix. Pass {min(n, d)} or less.")
    return rank


def truncate(
    matrix: Tiled,
    rank: int,
    seed: int,
    algorithm: str = "auto",
    tolerance: float = TOLERANCE,
    judged: int | None = None,
) -> SVD:
    """Do the work of `truncated_svd`, on a matrix that may have weights.

    Rounding is held to the `tolerance` at `rank`, or at the lower one that is `judged`.
    """
    like = matrix.matrix
    algorithm = _choose(algorithm, like, rank)
    dtypes = _precisions(like, algorithm, tolerance)
    wide = like.shape[0] < like.shape[1]

    def surveyed(matrix: Tiled) -> FirstPass | None:
        return survey(matrix.transposed() if wide else matrix, dtypes[0] == torch.bfloat16)

    found = surveyed(matrix) or surveyed(repaired(matrix))
    assert found is not None
    u, s, vh = _solve(found, rank, algorithm, dtypes, tolerance, random_source(seed), judged)
    if wide:
        u, vh = vh.T, u.T
    s = s * (found.matrix.divisor or 1.0)
    owned = torch.contiguous_format
    return SVD(*(t.to(like.device, like.dtype, copy=True, memory_format=owned) for t in (u, s, vh)))


def _choose(algorithm: str, matrix: Tensor, rank: int) -> str:
    check_choice("algorithm", algorithm, ALGORITHMS)
    if matrix.is_sparse and algorithm in ("gram", "exact"):
        raise Error(f"algorithm={algorithm!r} needs a dense matrix. Use 'krylov' for a sparse one.")
    if algorithm != "auto":
        return algorithm
    gram_is_quick = _is_small(matrix) or min(matrix.shape) < 8 * block_size(rank)
    return "gram" if gram_is_quick and not matrix.is_sparse else "krylov"


def _is_small(matrix: Tensor) -> bool:
    d, n = sorted(matrix.shape)
    return d * d * (n + 10 * d) < _SMALL_WORK


def _precisions(matrix: Tensor, algorithm: str, tolerance: float) -> list[torch.dtype]:
    """List the dtypes worth a try, the fastest first."""
    if matrix.dtype == torch.float64 or rounds_float32(matrix.device):
        return [torch.float64]
    dtypes = [torch.float32]
    if algorithm == "krylov" and not matrix.is_sparse and has_fast_bfloat16(matrix.device):
        dtypes.insert(0, torch.bfloat16)
    return [*(dtype for dtype in dtypes if _NOISE[dtype] < tolerance), torch.float64]


def _solve(
    found: FirstPass,
    rank: int,
    algorithm: str,
    dtypes: list[torch.dtype],
    tolerance: float,
    source: torch.Generator,
    judged: int | None,
) -> SVD:
    """Solve in the first of `dtypes` whose rounding is small beside the tail that it leaves."""
    matrix, tail_share = found.matrix, 1.0
    if algorithm == "exact":
        return full_svd(matrix, rank, matrix.matrix.dtype)
    if algorithm == "krylov":
        start, tail_share = sampled_start(found, rank, dtypes[0], source)
    elif len(dtypes) > 1 and not _is_small(matrix.matrix):
        # The tail beyond a lower rank is larger. If even that is too small, float32 is no use.
        tail_share = sampled_start(found, min(rank, _PROBE_RANK), dtypes[0], source)[1]
    for dtype in dtypes:
        if dtype != torch.float64 and _NOISE[dtype] > tolerance * tail_share:
            continue
        if algorithm == "krylov":
            result = krylov_svd(found, rank, start, dtype, tolerance, _NOISE[dtype])
        else:
            result = gram_svd(matrix, rank, dtype)
        tail_share = (
            1 - float(result.s[:judged].square().sum()) / found.total if found.total else 1.0
        )
        if _NOISE[dtype] <= tolerance * tail_share:
            return result
    # Squaring in float64 costs nothing that float32 input could show.
    if matrix.matrix.dtype == torch.float32 or matrix.matrix.is_sparse:
        return result
    return full_svd(matrix, rank, torch.float64)
