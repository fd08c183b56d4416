import pytest
import torch

from tests.lowrank.problems import compact_forms, loss, low_rank_weights, noisy_low_rank, tail
from wlra_compress import Error, approximate

CASES = [(r, k) for r in (1, 2, 3) for k in (1, 2, 4)]


@pytest.mark.parametrize(("r", "k"), CASES)
def test_rank_lemma_makes_inner_rank_rk_exact_on_a_rank_k_matrix(r, k):
    A, W = noisy_low_rank(rank=k, noise=0), low_rank_weights(40, 24, r)
    product = W.multiply(A)
    assert tail(product, r * k) < 1e-6 * product.norm() < tail(product, r * k - 1)
    fit = approximate(A, W, k, "svd_w", bicriteria=True)
    assert loss(A, fit, W.to_dense()) < 1e-5 * product.norm()


@pytest.mark.parametrize(("r", "k"), CASES)
def test_main_theorem_and_its_corollary_for_columns(r, k):
    A, W = noisy_low_rank(rank=k + 1), low_rank_weights(40, 24, r).to_dense()
    best = min(loss(A, approximate(A, W, k, method), W) for method in ("auto", "als"))
    fit = approximate(A, W, k, "svd_w", bicriteria=True)
    subset = approximate(A, W, k, "columns", bicriteria=True, eps=0.2)
    assert fit.left.shape == subset.left.shape == (40, r * k)
    assert loss(A, fit, W) <= best * (1 + 1e-5)
    assert loss(A, subset, W) ** 2 <= 1.2 * best**2


@pytest.mark.parametrize(("r", "k"), CASES)
def test_a_certificate_is_the_tail_beyond_rk(r, k):
    A, W = noisy_low_rank(rank=k + 1), low_rank_weights(40, 24, r)
    fit = approximate(A, W, k)
    for form in (W, W.to_dense().numpy()):
        certificate = fit.certify(A, form)
        assert certificate.weight_rank == r
        assert certificate.lower_bound == pytest.approx(tail(W.multiply(A), r * k), rel=1e-3)
        assert certificate.loss == pytest.approx(loss(A, fit, W.to_dense()), rel=1e-5)
        assert 1 - 1e-6 <= certificate.ratio < (1.001 if r == 1 else torch.inf)


def test_a_certificate_finds_the_true_rank_of_structured_weights():
    weights, dense = compact_forms()["blocks"]
    A = noisy_low_rank(12, 12)
    certificate = approximate(A, weights, 2).certify(A, weights)
    assert certificate.weight_rank == 4
    assert certificate.lower_bound == pytest.approx(tail(dense * A, 8))


def test_no_bound_is_claimed_for_weights_that_only_look_low_rank():
    A, W = noisy_low_rank(), torch.rand(40, 24)
    W[0] = 1e9
    assert torch.linalg.matrix_rank(W) == 1
    with pytest.raises(Error, match="No bound is proved"):
        approximate(A, W, 3).certify(A, W)
