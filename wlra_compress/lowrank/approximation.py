"""The door to every solver."""

import inspect
from typing import Any

from torch import Tensor

from wlra_compress.errors import Error, check_choice, check_count, check_number, warn
from wlra_compress.lowrank.arrays import labels_of
from wlra_compress.lowrank.fit import Fit, factors_for
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.lowrank.problem import Problem, as_inputs
from wlra_compress.lowrank.solvers import SOLVERS
from wlra_compress.lowrank.svd.truncated import check_rank
from wlra_compress.lowrank.weights.low_rank import is_rank_one


def approximate(
    A: Any,
    W: Any,
    rank: int,
    method: str = "auto",
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
    start: Fit | None = None,
    weight_rank: int | None = None,
    bicriteria: bool = False,
    eps: float | None = None,
    algorithm: str | None = None,
    ridge: float | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fit the (n, d) matrix `A` at `rank`, so that ‖W∘(A - fit)‖_F is small.

    An option that is left out takes the method's own default.

    Args:
        A: A tensor, array or frame, dense or sparse.
        W: A non-negative weight for each entry, in any such form or as compact `Weights`.
        rank: The rank k of the fit.
        method: "auto", "svd_w", "varpro", "als", "em", "adam", "greedy", "sample", "columns"
            or "svd".
        tolerance: An iterative method stops once a step changes the loss by this share or less.
            For "svd" and "svd_w", it is the share by which the squared loss may exceed its best.
        max_steps: The step limit of "auto", "varpro", "als", "em" and "adam".
        start: An earlier fit of the same rank, for "varpro", "als" and "em" to improve.
        weight_rank: Makes "svd_w" replace W by a positive fit of this rank, which is small to keep.
        bicriteria: Makes "svd_w" and "columns" keep inner rank r·k for a W of rank r, as the
            paper's theorem needs.
        eps: "columns" adds columns until its squared loss is within 1 + eps of that of "svd_w".
        algorithm: The truncated SVD of "svd" and "svd_w": "auto", "krylov", "gram" or "exact".
        ridge: Makes "auto" and "als" add ridge · (‖left‖² + ‖right‖²) to the squared loss.
        starts: How many random starts "varpro" makes.
        seed: The same seed gives the same result.
        progress: Show a progress bar.
    """
    check_choice("method", method, SOLVERS)
    matrix, weights = as_inputs(A, W)
    rank, seed = check_rank(rank, matrix.shape), check_count("seed", seed, least=0)
    problem = Problem(matrix, weights, rank, seed, progress)
    if start is not None and not (isinstance(start, Fit) and start.rank == rank):
        raise Error(f"start must be a fit of rank {rank}. Pass a result of approximate.")
    options = {
        "tolerance": tolerance is not None and check_number("tolerance", tolerance, zero=True),
        "max_steps": max_steps is not None and check_count("max_steps", max_steps, least=0),
        "start": start is not None and factors_for(problem, start),
        "weight_rank": weight_rank is not None and check_count("weight_rank", weight_rank),
        "bicriteria": bool(bicriteria),
        "eps": eps is not None and check_number("eps", eps),
        "algorithm": algorithm is not None and algorithm,
        "ridge": ridge is not None and check_number("ridge", ridge, zero=True),
        "starts": starts is not None and check_count("starts", starts),
    }
    given = {name: value for name, value in options.items() if value is not False}
    for name in given:
        _check_applies(name, method)
    with exact_arithmetic(matrix.device):
        factors = SOLVERS[method](problem, **given)
        if factors.losses and not ridge and not is_rank_one(weights):
            _warn_of_sparse_lines(problem)
    return Fit(factors, rank, not isinstance(A, Tensor), labels_of(A))


def _warn_of_sparse_lines(problem: Problem) -> None:
    weights, (n, d) = problem.observed.weights, problem.matrix.shape
    if weights.is_sparse:
        places = weights.indices()[:, weights.values() != 0]
        counts = places[0].bincount(minlength=n), places[1].bincount(minlength=d)
    elif weights.amin() > 0:
        return
    else:
        counts = weights.count_nonzero(1), weights.count_nonzero(0)
    rows = int((counts[0] <= min(problem.rank, d - 1)).sum())
    columns = int((counts[1] <= min(problem.rank, n - 1)).sum())
    if rows or columns:
        warn(
            f"{rows:,} rows and {columns:,} columns have too few entries for rank {problem.rank}, "
            "so their missing entries may be far off. To predict those, call complete, or pass "
            "ridge=."
        )


def _check_applies(option: str, method: str) -> None:
    def takes(name: str) -> bool:
        return option in inspect.signature(SOLVERS[name]).parameters

    if not takes(method):
        raise Error(
            f"`method={method!r}` has no use for {option}. "
            f"Leave it out, or choose one of: {', '.join(filter(takes, SOLVERS))}."
        )
