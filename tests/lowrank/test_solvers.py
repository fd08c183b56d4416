from itertools import pairwise

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.lowrank.problems import (
    algorithm_1,
    loss,
    low_rank_weights,
    noisy_low_rank,
    tail,
    truncated,
    uneven_weights,
)
from wlra_compress import Error, approximate, weighted_loss
from wlra_compress.lowrank import regression


@pytest.fixture
def problem():
    return noisy_low_rank(rank=6).double(), uneven_weights().double()


def best_left(A, W, right):
    rows = zip(A, W, strict=True)
    return torch.stack([torch.linalg.pinv((right * w).T) @ (a * w) for a, w in rows])


def test_svd_ignores_the_weights(problem):
    assert_close(approximate(*problem, 3, "svd").to_dense(), truncated(problem[0], 3))


def test_svd_w_is_algorithm_1_and_is_zero_where_the_weights_are(problem):
    A, W = problem
    W[torch.rand(40, 24) < 0.2] = 0
    assert_close(approximate(A, W, 3, "svd_w").to_dense(), algorithm_1(A, W, 3))


@pytest.mark.parametrize("r", [1, 2])
def test_weight_rank_keeps_small_weights_at_nearly_the_same_loss(problem, r):
    A, W = problem
    fit = approximate(A, W, 3, "svd_w", weight_rank=r)
    assert fit.num_parameters == (40 + 24) * (3 + r)
    assert loss(A, fit, W) < 1.1 * tail(W * A, 3) < loss(A, truncated(A, 3), W)
    assert approximate(A, W, 3, "svd_w", weight_rank=r, bicriteria=True).left.shape[1] == 3 * r


def test_em_fills_in_and_truncates(problem):
    A, W = problem
    expected, trust = truncated(A, 3), (W / W.max()) ** 2
    for _ in range(25):
        expected = truncated(trust * A + (1 - trust) * expected, 3)
    fit = approximate(A, W, 3, "em")
    assert len(fit.losses) == 26
    assert_close(fit.to_dense(), expected)


@pytest.mark.parametrize(
    "options", [{}, {"weight_rank": 1}, {"weight_rank": 2, "bicriteria": True}]
)
def test_a_few_steps_of_seeded_em_beat_plain_em_despite_tiny_weights(problem, options):
    A, W = problem
    W[torch.rand(40, 24) < 0.05] = 1e-7
    seeded = approximate(A, W, 3, "em", start=approximate(A, W, 3, "svd_w", **options), max_steps=5)
    assert seeded.left.shape == (40, 3)
    assert loss(A, seeded, W) < loss(A, approximate(A, W, 3, "em"), W)


@pytest.mark.parametrize("side", [7, 1024])
def test_an_als_sweep_is_two_exact_regressions(problem, monkeypatch, side):
    monkeypatch.setattr(regression, "_DENSE_SIDE", side)
    A, W = problem
    start = approximate(A, W, 3, "svd")
    left = best_left(A, W, start.right)
    expected = left @ best_left(A.T, W.T, left.T).T
    assert_close(approximate(A, W, 3, "als", start=start, max_steps=1).to_dense(), expected)


@pytest.mark.parametrize("method", ["auto", "als", "em", "greedy"])
def test_no_step_raises_the_loss(problem, method):
    losses = approximate(*problem, 4, method).losses
    assert len(losses) > 2
    assert all(after <= before * (1 + 1e-9) for before, after in pairwise(losses))


@pytest.mark.parametrize("method", ["auto", "als", "em", "adam"])
def test_the_step_limit_and_the_tolerance_both_stop_a_method(problem, method):
    for steps in (0, 1, 12):
        fit = approximate(*problem, 3, method, max_steps=steps, tolerance=0)
        assert len(fit.losses) == steps + 1
    *_, before, last = losses = approximate(*problem, 3, method, tolerance=0.02).losses
    assert len(losses) < 26
    assert abs(before - last) <= 0.02 * before


@pytest.mark.parametrize("method", ["auto", "als", "em", "adam"])
def test_weighted_methods_beat_the_plain_svd(problem, method):
    A, W = problem
    assert loss(A, approximate(A, W, 3, method), W) < loss(A, truncated(A, 3), W)


WEIGHTS = {
    "uneven": uneven_weights,
    "uniform": lambda: torch.rand(40, 24),
    "nearly even": lambda: 1 + 0.3 * torch.rand(40, 24),
    "mask": lambda: (torch.rand(40, 24) < 0.7).float(),
}


@pytest.mark.parametrize("kind", WEIGHTS)
def test_auto_is_no_worse_than_em(kind):
    for rank in (1, 2, 3, 5, 8):
        A, W = noisy_low_rank(rank=5), WEIGHTS[kind]()
        auto, em = (approximate(A, W, rank, method).losses[-1] for method in ("auto", "em"))
        assert auto <= em * (1 + 1e-4)


@pytest.mark.parametrize("method", ["auto", "als", "em"])
def test_missing_entries_are_filled_in(method):
    A, seen = noisy_low_rank(60, 50, rank=2, noise=0), torch.rand(60, 50) < 0.6
    fit = approximate(A.masked_fill(~seen, -999), seen, 2, method, max_steps=60)
    assert (fit.to_dense() - A).norm() < 1e-3 * A.norm()


def test_auto_is_optimal_for_rank_one_weights():
    A, W = noisy_low_rank(rank=6), low_rank_weights(40, 24, 1).to_dense()
    fit = approximate(A, W, 3, max_steps=0)
    assert fit.weights is None
    assert loss(A, fit, W) == pytest.approx(tail(W * A, 3), rel=1e-4)


def test_greedy_adds_the_top_direction_of_the_weighted_residual(problem):
    A, W = problem
    expected, right = torch.zeros_like(A), A[:0]
    for _ in range(3):
        right = torch.cat([right, torch.linalg.svd(W * (A - expected)).Vh[:1]])
        expected = best_left(A, W, right) @ right
    assert_close(approximate(A, W, 3, "greedy").to_dense(), expected)


def test_sample_regresses_on_rows_drawn_by_squared_norm(problem):
    A, W = problem
    fit = approximate(A, W, 3, "sample")
    assert all((row == A).all(1).any() for row in fit.right)
    assert_close(fit.left, best_left(A, W, fit.right))
    A = torch.tensor([[3.0], [1.0]])
    draws = [approximate(A, A, 1, "sample", seed=seed).right.item() for seed in range(300)]
    assert draws.count(3) / 300 == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("eps", [1.0, 0.1, 0.01])
def test_columns_reaches_eps_within_the_span_of_few_columns(eps):
    A, W = noisy_low_rank(80, 200, noise=1).double(), uneven_weights(80, 200).double()
    fit = approximate(A, W, 3, "columns", eps=eps)
    assert loss(A, fit, W) ** 2 <= (1 + eps) * tail(W * A, 3) ** 2
    assert 3 <= len(set(fit.columns.tolist())) == len(fit.columns) <= 3 / eps
    chosen = (W * A)[:, fit.columns]
    assert_close(chosen @ torch.linalg.pinv(chosen) @ fit.left, fit.left)


def test_auto_is_at_or_below_em_on_air_samples(data_dir):
    A, uncertainty = (
        np.genfromtxt(data_dir / f"epa_pmf/Dataset-StLouis-{name}.csv", delimiter=",")[1:, 1:]
        for name in ("con", "unc")
    )
    for rank in range(2, 7):
        auto, em = (approximate(A, 1 / uncertainty, rank, method) for method in ("auto", "em"))
        assert np.isfinite(auto.to_dense()).all()
        assert auto.losses[-1] <= em.losses[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "svdw"}, "Did you mean 'svd_w'"),
        ({"method": "svd", "max_steps": 0}, "no use for max_steps.*auto, als, em, adam"),
        ({"method": "columns", "eps": 0}, "eps=0"),
        ({"tolerance": -1}, "tolerance=-1"),
        ({"max_steps": 2.5}, "max_steps=2.5"),
        ({"method": "svd_w", "weight_rank": 0}, "weight_rank=0"),
        ({"method": "svd_w", "weight_rank": 25}, "at least that many rows"),
        ({"method": "em", "start": torch.ones(40, 24)}, "start must be a fit"),
        ({"seed": "1"}, "seed"),
    ],
)
def test_bad_options_are_refused(problem, options, message):
    with pytest.raises(Error, match=message):
        approximate(*problem, 3, **options)


def test_a_fit_refuses_operands_of_another_shape(problem):
    A, W = problem
    fit = approximate(A, W, 3, "svd")
    with pytest.raises(Error, match=r"Pass shape \(24,\)"):
        fit @ torch.ones(40)
    with pytest.raises(Error, match="Pass a fit of this A"):
        weighted_loss(A.T, fit, W.T)
    with pytest.raises(Error, match="Pass a fit of this A"):
        approximate(A.T, W.T, 3, "em", start=fit)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_product_beyond_float32_is_refused(scale):
    matrix = torch.full((4, 3), scale)
    with pytest.raises(Error, match="Rescale A or W"):
        approximate(matrix, matrix, 1, "svd_w")
