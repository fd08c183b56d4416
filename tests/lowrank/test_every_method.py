"""Checks that each method of `approximate` inherits by being in the table."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.lowrank.problems import compact_forms, loss, noisy_low_rank, uneven_weights
from wlra_compress import Error, approximate, weighted_loss
from wlra_compress.lowrank import LowRankWeights
from wlra_compress.lowrank.solvers import SOLVERS

pytestmark = [
    pytest.mark.parametrize("method", SOLVERS),
    pytest.mark.filterwarnings("ignore:.*too few entries"),
]


@pytest.fixture
def problem():
    return noisy_low_rank(), uneven_weights()


def assert_same_fit(first, second, W, tolerance=1e-3):
    dense = torch.as_tensor(first.to_dense())
    assert loss(dense, second, W) <= tolerance * loss(dense, 0 * dense, W)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_fit_is_consistent_with_itself(method, problem, transposed):
    A, W = (matrix.T if transposed else matrix for matrix in problem)
    fit = approximate(A, W, 3, method)
    dense, x = fit.to_dense(), torch.randn(A.shape[1], 2)
    assert (fit.left.shape, fit.right.shape) == ((A.shape[0], 3), (3, A.shape[1]))
    assert_close(dense, fit.left @ fit.right / (1 if fit.weights is None else W))
    assert fit.num_parameters == 3 * (40 + 24) + (0 if fit.weights is None else W.numel())
    assert_close(fit @ x, dense @ x, atol=1e-4, rtol=1e-4)
    assert_close(fit @ x[:, 0], dense @ x[:, 0], atol=1e-4, rtol=1e-4)
    for form in (fit, dense):
        assert weighted_loss(A, form, W) == pytest.approx(loss(A, fit, W), rel=1e-5)
    assert loss(A, fit, W) < 0.7 * loss(A, 0 * A, W)
    if fit.losses:
        assert fit.losses[-1] == pytest.approx(loss(A, fit, W), rel=1e-5)


def test_numpy_goes_in_and_comes_out_even_if_read_only_or_reversed(method, problem):
    A, W = (matrix.flip(0).numpy()[::-1] for matrix in problem)
    W = W.astype(">f4")
    A.flags.writeable = False
    fit = approximate(A, W, 3, method)
    assert all(type(a) is np.ndarray for a in (fit.left, fit.to_dense(), fit @ np.ones(24)))
    assert_same_fit(fit, approximate(*problem, 3, method), problem[1])


@pytest.mark.parametrize("dtype", [torch.int64, torch.uint8, torch.half, torch.bfloat16])
def test_integer_and_half_input_is_solved_in_float32(method, problem, dtype):
    A, W = (matrix.abs().mul(3).ceil().clamp(max=99) for matrix in problem)
    fit = approximate(A.to(dtype), W.to(dtype), 3, method)
    assert torch.equal(fit.to_dense(), approximate(A, W, 3, method).to_dense())


def test_float64_stays_float64_and_a_mask_may_be_boolean(method, problem):
    fit = approximate(problem[0].double(), torch.rand(40, 24) < 0.8, 3, method)
    assert fit.to_dense().dtype == torch.float64


def test_the_seed_decides_and_nothing_else_is_touched(method, problem):
    A, W = (matrix.clone().requires_grad_() for matrix in problem)
    state = torch.get_rng_state()
    first = approximate(A, W, 3, method, seed=5)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(99)
    with torch.inference_mode(), torch.autocast("cpu"):
        second = approximate(A, W, 3, method, seed=5)
    assert torch.equal(first.to_dense(), second.to_dense())
    assert not first.left.requires_grad
    assert torch.equal(A, problem[0])
    assert torch.equal(W, problem[1])


@pytest.mark.parametrize("missing", [torch.nan, torch.inf])
def test_an_entry_that_is_not_finite_is_ignored_only_where_it_has_no_weight(
    method, problem, missing
):
    A, W = problem
    W[torch.rand(40, 24) < 0.2] = 0
    holed = A.masked_fill(W == 0, missing)
    fit = approximate(holed, W, 3, method)
    assert_same_fit(fit, approximate(A * (W > 0), W, 3, method), W)
    assert weighted_loss(holed, fit, W) == pytest.approx(loss(A, fit, W), rel=1e-5)
    holed[7, 5], W[7, 5] = missing, 1
    with pytest.raises(Error, match=rf"A\[7, 5\] is {missing}"):
        approximate(holed, W, 3, method)
    with pytest.raises(Error, match=r"A\[5, 7\]"):
        approximate(holed.T, W.T, 3, method)


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20, 1e30])
def test_the_fit_follows_the_scale_of_a_and_not_that_of_w(method, problem, scale):
    A, W = problem
    fit = approximate(A, W, 3, method)
    assert_same_fit(fit, approximate(A, W * scale, 3, method), W)
    assert weighted_loss(A, fit, W * scale) / scale == pytest.approx(loss(A, fit, W), rel=1e-5)
    scaled = approximate(A * scale, W, 3, method)
    assert loss(A * scale, scaled, W) / scale == pytest.approx(loss(A, fit, W), rel=1e-2)


def test_empty_rows_and_columns_and_seven_orders_of_magnitude_stay_finite(method, problem):
    A, W = problem[0], 10 ** (7 * torch.rand(40, 24))
    W[3], W[:, 5], W[8, 1:] = 0, 0, 0
    fit = approximate(A, W, 3, method)
    assert fit.to_dense().isfinite().all()
    assert loss(A, fit, W) < loss(A, 0 * A, W)


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (6, 1), (5, 4)])
def test_degenerate_problems_give_finite_fits(method, shape):
    ones, zeros = torch.ones(shape), torch.zeros(shape)
    for A, W in [(ones, ones), (zeros, ones), (ones, zeros)]:
        fit = approximate(A, W, min(shape), method)
        assert fit.to_dense().isfinite().all()
        assert loss(A, fit, W) < 0.05


def test_a_matrix_of_lower_rank_than_asked_is_reproduced(method):
    A, W = noisy_low_rank(rank=2, noise=0), torch.rand(40, 1).add(0.5).expand(40, 24)
    fit = approximate(A, W, 5, method)
    assert fit.left.shape == (40, 5)
    assert loss(A, fit, W) < (2e-2 if method == "adam" else 1e-4) * loss(A, 0 * A, W)


@pytest.mark.parametrize("form", ["rank 1", "rank 3", "lemma", "sparse"])
def test_compact_weights_give_the_fit_of_their_dense_matrix(method, form):
    weights, dense = compact_forms()[form]
    A = noisy_low_rank(12, 12).masked_fill(dense == 0, torch.nan)
    fit = approximate(A, weights, 2, method)
    assert_same_fit(fit, approximate(A, dense, 2, method), dense, tolerance=1e-2)
    assert_close(fit @ torch.eye(12), fit.to_dense(), atol=1e-3, rtol=1e-3)
    expected = loss(A.nan_to_num(), fit, dense)
    assert weighted_loss(A, fit, weights) == pytest.approx(expected, rel=1e-3, abs=1e-5)


def changed(matrix, value):
    matrix = matrix.clone()
    matrix[2, 1] = value
    return matrix


ONES = torch.ones(5, 4)


@pytest.mark.parametrize(
    ("A", "W", "rank", "message"),
    [
        (ONES, changed(ONES, -1), 2, r"W\[2, 1\] is -1"),
        (ONES, changed(ONES, -1).to_sparse(), 2, r"W\[2, 1\] is -1"),
        (ONES, changed(ONES, torch.nan), 2, r"W\[2, 1\] is nan"),
        (changed(ONES, 0), changed(ONES, torch.inf), 2, r"W\[2, 1\] is inf"),
        (ONES, LowRankWeights(-ONES, ONES[:4]), 2, "negative"),
        (ONES, ONES.T, 2, r"\(5, 4\) and W has shape \(4, 5\)"),
        (ONES[0], ONES[0], 1, "two axes"),
        (ONES[:0], ONES[:0], 1, "empty"),
        (ONES, ONES, 0, "rank=0"),
        (ONES, ONES, 1.5, "whole number"),
        (ONES, ONES, 5, "Pass 4 or less"),
        (ONES * 1j, ONES, 1, "complex"),
        (ONES.to("meta"), ONES, 1, "on meta"),
        ([["a"]], ONES, 1, "not an array of numbers"),
        (ONES, None, 1, "W is not an array"),
    ],
)
def test_bad_input_is_refused(method, A, W, rank, message):
    with pytest.raises(Error, match=message):
        approximate(A, W, rank, method)


def test_no_bar_is_drawn_without_progress(method, problem, capsys, monkeypatch):
    monkeypatch.setattr("wlra_compress.progress._DELAY_SECONDS", 0)
    approximate(*problem, 3, method, progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_the_fit_stays_on_the_device(method, problem):
    fit = approximate(*(matrix.cuda() for matrix in problem), 3, method)
    assert fit.to_dense().is_cuda
    on_cpu = loss(problem[0], approximate(*problem, 3, method), problem[1])
    assert loss(problem[0], fit.to_dense().cpu(), problem[1]) == pytest.approx(on_cpu, rel=1e-2)
