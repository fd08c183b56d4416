import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from tests.lowrank.problems import (
    algorithm_1,
    compact_forms,
    loss,
    low_rank_weights,
    noisy_low_rank,
)
from wlra_compress import Error, approximate, weighted_loss
from wlra_compress.lowrank import regression
from wlra_compress.lowrank.entries import sparse_matrix


@pytest.fixture
def problem():
    """A and W with patterns that differ."""
    return noisy_low_rank() * (torch.rand(40, 24) < 0.8), torch.randn(40, 24).add(0.5).relu()


@pytest.mark.parametrize("method", ["svd_w", "columns", "svd", "als", "auto"])
@pytest.mark.parametrize("transposed", [False, True])
def test_sparse_input_gives_the_loss_of_dense_input(problem, method, transposed):
    A, W = (matrix.T if transposed else matrix for matrix in problem)
    fit = approximate(A.to_sparse(), W.to_sparse(), 3, method)
    assert loss(A, fit, W) == pytest.approx(loss(A, approximate(A, W, 3, method), W), rel=1e-2)
    assert weighted_loss(A.to_sparse(), fit, W.to_sparse()) == pytest.approx(loss(A, fit, W))


def test_sparse_als_does_not_depend_on_its_blocks(problem, monkeypatch):
    A, W = (matrix.double().to_sparse() for matrix in problem)
    whole = approximate(A, W, 3, "als", max_steps=2)
    monkeypatch.setattr(regression, "_NUMBERS_AT_ONCE", 1)
    assert_close(approximate(A, W, 3, "als", max_steps=2).to_dense(), whole.to_dense())


@pytest.mark.parametrize("form", compact_forms())
def test_a_sparse_matrix_takes_every_compact_form(form):
    weights, dense = compact_forms()[form]
    A = noisy_low_rank(12, 12).relu()
    holed = A.masked_fill(dense == 0, torch.nan).to_sparse()
    fit = approximate(holed, weights, 2, "svd_w")
    expected = loss(A, algorithm_1(A, dense, 2), dense)
    assert weighted_loss(holed, fit, weights) == pytest.approx(expected, rel=1e-3)


def test_scipy_matrices_go_in_and_numpy_comes_out(problem):
    A, W = problem
    fit = approximate(scipy.sparse.csr_array(A.numpy()), scipy.sparse.coo_matrix(W.numpy()), 3)
    assert type(fit.left) is np.ndarray
    assert loss(A, fit, W) == pytest.approx(approximate(A, W, 3).losses[-1], rel=1e-2)


@pytest.mark.parametrize("method", ["svd_w", "auto"])
@pytest.mark.parametrize("sparse_weights", [False, True])
def test_a_matrix_too_large_to_be_dense_is_solved(method, sparse_weights):
    n = 100_000
    rows, columns = torch.cartesian_prod(torch.randperm(n)[:60], torch.randperm(n)[:50]).T
    A = sparse_matrix(rows, columns, noisy_low_rank(60, 50, 2, noise=0).flatten(), (n, n))
    ones = sparse_matrix(rows, columns, torch.ones(len(rows)), (n, n))
    W = ones if sparse_weights else low_rank_weights(n, n, 1)
    fit = approximate(A, W, 2, method, **({"max_steps": 1} if method == "auto" else {}))
    x = torch.randn(n)
    assert weighted_loss(A, fit, W) < 1e-3
    assert (fit @ x - A @ x).norm() < 1e-3 * (A @ x).norm()


@pytest.mark.parametrize("method", ["svd_w", "auto", "columns"])
def test_matrices_with_no_entries_give_a_zero_fit(method):
    nothing = torch.zeros(5, 4).to_sparse()
    assert not approximate(nothing, nothing, 2, method).to_dense().any()


def test_sparse_input_is_never_made_dense_in_silence(problem):
    A, W = (matrix.to_sparse() for matrix in problem)
    for method in ("em", "adam", "greedy", "sample"):
        with pytest.raises(Error, match="cannot work on a sparse A"):
            approximate(A, W, 3, method)
    with pytest.raises(Error, match="needs a sparse W"):
        approximate(A, low_rank_weights(40, 24, 2), 3)


def test_a_bad_sparse_entry_is_named(problem):
    A, W = problem
    A[7, 5], W[7, 5] = torch.nan, 1
    with pytest.raises(Error, match=r"A\[7, 5\] is nan"):
        approximate(A.to_sparse(), W.to_sparse(), 3)
