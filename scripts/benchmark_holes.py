"""Fits matrices with holes and uneven weights, beside wpca, scikit-learn and SciPy.

`peers` needs the extra of that name.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from result_tables import Table, Tables, add_results_flag, publish
from scipy.io import loadmat
from scipy.optimize import least_squares
from timing import peak_bytes

import wlra_compress as wlra
from wlra_compress.tasks.readers.matrix_files import read_sheet

RANKS = {"dino_trimmed": 4, "giraffe": 6, "face_trimmed": 4}
SCIPY_SECONDS = 30


def wpca_fit(A: Any, W: Any, rank: int) -> Any:
    """EMPCA, its more exact method. It adds a mean for each column, beyond the rank."""
    from wpca import EMPCA, utils

    # Its check of the inputs passes an argument that scikit-learn has dropped.
    utils.check_array = lambda array, **_: array
    return EMPCA(rank, random_state=0).fit_reconstruct(A, weights=W)


def scipy_fit(A: Any, W: Any, rank: int, ridge: float = 0) -> Any:
    """Trust-region steps on both factors, from the SVD, with the exact sparse Jacobian."""
    (n, d), (rows, columns), start = A.shape, W.nonzero(), time.perf_counter()
    weights, each = W[rows, columns][:, None], np.arange(rank)
    places = np.hstack([rows[:, None] * rank + each, (n + columns[:, None]) * rank + each])

    def residuals(x: Any) -> Any:
        errors = x[places[:, :rank]] * x[places[:, rank:]]
        return np.append(weights[:, 0] * (errors.sum(1) - A[rows, columns]), ridge**0.5 * x)

    def jacobian(x: Any) -> Any:
        slopes = weights * x[np.roll(places, rank, 1)]
        parts = slopes.ravel(), places.ravel(), np.arange(len(rows) + 1) * 2 * rank
        fitting = scipy.sparse.csr_matrix(parts, (len(rows), len(x)))
        return scipy.sparse.vstack([fitting, ridge**0.5 * scipy.sparse.eye(len(x))], "csr")

    def stop_in_time(_: Any) -> None:
        if time.perf_counter() - start > SCIPY_SECONDS:
            raise StopIteration

    u, s, vh = np.linalg.svd(A * (W > 0), full_matrices=False)
    first = np.vstack([u[:, :rank], vh[:rank].T]) * s[:rank] ** 0.5
    found = least_squares(residuals, first.ravel(), jacobian, x_scale="jac", callback=stop_in_time)
    factors = found.x.reshape(n + d, rank)
    return factors[:n] @ factors[n:].T


def imputed(A: Any, W: Any, _: int) -> Any:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    return IterativeImputer(keep_empty_features=True).fit_transform(np.where(W > 0, A, np.nan))


def ours(method: str, A: Any, W: Any, rank: int) -> Any:
    if method == "complete":
        return wlra.complete(A, W, progress=False).to_dense()
    return wlra.approximate(A, W, rank, method, progress=False).to_dense()


def row(name: str, A: Any, W: Any, rank: int, fits: dict[str, Any], scored: Any) -> Table:
    """`scored` weights the root mean square error."""
    rows: Table = []
    for contender, fit in fits.items():
        start = time.perf_counter()
        try:
            errors = (scored * (fit(A * (W > 0), W, rank) - A))[scored > 0]
            result: dict[str, Any] = {"RMS": float(np.sqrt(np.mean(errors**2)))}
        except np.linalg.LinAlgError as error:
            result = {"failure": str(error)}
        seconds = time.perf_counter() - start
        rows.append({"matrix": name, "contender": contender, "seconds": seconds} | result)
    return rows


def ratings(random: Any, people: int = 600, items: int = 200) -> tuple[Any, Any]:
    """Return whole ratings from 1 to 5, of rank 3 plus noise, and which of them are known.

    People and items differ widely in how many ratings they have.
    """
    likes, traits = random.normal(0, 0.55, (people, 3)), random.normal(size=(3, items))
    opinions = random.normal(3.4 + likes @ traits, 0.5)
    activity, fame = (random.lognormal(sigma=0.7, size=count) for count in (people, items))
    known = random.random(opinions.shape) < 0.08 * np.outer(activity, fame)
    return opinions.round().clip(1, 5), known


def peers(data_dir: Path) -> Tables:
    fits: dict[str, Callable[..., Any]] = {name: partial(ours, name) for name in ("varpro", "auto")}
    fits |= {"wpca": wpca_fit, "least_squares": scipy_fit}
    losses: Table = []
    for name, rank in RANKS.items():
        content = loadmat(data_dir / "matrices" / f"{name}.mat")
        A, W = np.nan_to_num(content["M"].astype(float)), content["W"].astype(float)
        losses += row(name, A, W, rank, fits, W)
    air, uncertainty = (
        read_sheet(data_dir / f"epa_pmf/Dataset-StLouis-{name}.csv").values
        for name in ("con", "unc")
    )
    losses += row("air", air, 1 / uncertainty, 5, fits, 1 / uncertainty)

    random = np.random.default_rng(1)
    stars, seen = ratings(random)

    def centred_ridge(A: Any, W: Any, rank: int) -> Any:
        return scipy_fit(A - (mean := A[W > 0].mean()), W, rank, ridge=1) + mean

    fits = {"complete": partial(ours, "complete"), **fits, "IterativeImputer": imputed}
    del fits["varpro"]
    held = row("ratings", stars, 1.0 * seen, 3, fits | {"least_squares": centred_ridge}, ~seen)
    seen = random.random(air.shape) < 0.8
    held += row("air", air, seen / uncertainty, 5, fits, ~seen / uncertainty)
    return {"Weighted error on the known entries": losses, "On held-out entries": held}


def growth(_: Path) -> Tables:
    """`complete` at rank 5, on random entries of a matrix of that rank with noise of 0.5."""
    rows: Table = []
    for count in (10**6, 10**7):
        random, shape = np.random.default_rng(0), (count // 50, count // 200)
        left, right = (random.normal(size=(5, n)) * 5**-0.25 for n in shape)
        places = np.unravel_index(np.unique(random.integers(np.prod(shape), size=count)), shape)
        values = sum(a[places[0]] * b[places[1]] for a, b in zip(left, right, strict=True))
        A = scipy.sparse.coo_array((values + random.normal(0, 0.5, len(places[0])), places), shape)
        start = time.perf_counter()
        error = wlra.complete(A, rank=5, progress=False).held_out_error
        cost = {"seconds": time.perf_counter() - start, "peak GB": peak_bytes() / 1e9}
        rows.append({"entries": f"{count:,}", "shape": str(shape), "error": error, **cost})
    return {"complete": rows}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["peers", "growth"])
    parser.add_argument(
        "--data-dir", type=Path, default=Path(), help="holds matrices/ and epa_pmf/"
    )
    add_results_flag(parser)
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        publish({"peers": peers, "growth": growth}[options.part](options.data_dir), options.results)
