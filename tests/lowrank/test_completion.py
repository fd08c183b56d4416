"""`complete`, and tables in the forms that people hold them in."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.utils.estimator_checks import check_estimator

from tests.models import assert_near
from wlra_compress import Error, approximate, complete
from wlra_compress.hosts.sklearn import WeightedLowRank
from wlra_compress.lowrank.known import Known, Lines


def table(n=90, d=40, rank=2, noise=0.3, share=0.5):
    random = np.random.default_rng(0)
    truth = random.normal(size=(n, rank)) @ random.normal(size=(rank, d))
    truth += 5 + random.normal(size=(n, 1)) + random.normal(size=d)
    noisy = truth + noise * random.normal(size=truth.shape)
    return truth, np.where(random.random(truth.shape) < share, noisy, np.nan)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_each_rows_regression_is_the_ridge_solution():
    W = torch.rand(30, 50).double() * (torch.rand(30, 50) < torch.linspace(0, 1, 30)[:, None])
    A, features, shifts = (torch.randn(*shape).double() for shape in [(30, 50), (50, 3), (50,)])
    penalties = torch.tensor([0.5, 1, 2]).double()
    found, error = Lines(Known.of(A, W)).regress(features, shifts, penalties)
    for row, (values, weights) in enumerate(zip(A - shifts, W, strict=True)):
        design = torch.cat([weights[:, None] * features, penalties.sqrt().diag()])
        expected = torch.linalg.pinv(design) @ torch.cat([weights * values, torch.zeros(3)])
        assert_near(found[row], expected, 1e-9)
    assert error == pytest.approx(float((W * (A - shifts - found @ features.T)).square().sum()))


def test_it_finds_the_rank_and_its_held_out_error_is_that_of_new_entries():
    truth, A = table()
    found, holes = complete(A), np.isnan(A)
    error = rms((found.to_dense() - truth)[holes])
    assert found.rank == 2
    assert error < 0.2
    assert found.held_out_error == pytest.approx(np.hypot(error, 0.3), rel=0.15)
    assert found.baseline_error > 3 * found.held_out_error
    assert np.array_equal(found.filled(), np.where(holes, found.to_dense(), A))
    assert found.predict([3, 7], [0, 9]) == pytest.approx(
        (found.left @ found.right)[[3, 7], [0, 9]]
    )


def test_noise_gets_no_factors_and_sparse_rows_stay_in_range():
    _, A = table(rank=0, noise=1)
    assert complete(A).rank == 0
    truth, A = table(n=300, d=80, noise=0.5, share=0.06)
    assert np.abs(complete(A, rank=6).to_dense() - 5).max() < np.abs(truth - 5).max()


def test_columns_may_have_units_of_their_own():
    truth, A = table()
    units = 10.0 ** np.linspace(-6, 6, 40)
    assert rms(complete(A * units).to_dense() / units - truth) < 0.25


def test_weights_discount_uncertain_entries():
    (truth, A), random = table(noise=0), np.random.default_rng(1)
    deviations = 10 ** random.uniform(-2, 1, A.shape)
    A += deviations * random.normal(size=A.shape)
    weighted, plain = (rms(complete(A, W).to_dense() - truth) for W in (1 / deviations, None))
    assert weighted < 0.1 * plain


def test_every_way_to_mark_holes_gives_one_result():
    _, A = table(30, 12, share=0.7)
    known, zeros = ~np.isnan(A), np.nan_to_num(A)
    forms = [
        (np.ma.masked_array(zeros, ~known), None),
        (zeros, known),
        (pd.DataFrame(A).convert_dtypes(), None),
        (scipy.sparse.csr_array(zeros), None),
        (scipy.sparse.coo_matrix(zeros), scipy.sparse.csc_matrix(3.0 * known)),
        (torch.tensor(zeros).to_sparse(), None),
        (torch.tensor(A), torch.ones(30, 12)),
    ]
    expected = complete(A, rank=2).to_dense()
    for given, W in forms:
        found = complete(given, W, 2).to_dense()
        assert isinstance(found, torch.Tensor) == isinstance(given, torch.Tensor)
        assert np.asarray(found) == pytest.approx(expected)


def test_a_sparse_table_is_never_made_dense():
    places = torch.randint(50, (2, 2000)) * 20_000
    values = (places[0] / 1e6).double()
    A = torch.sparse_coo_tensor(places, values, (10**6, 10**6), check_invariants=True)
    found = complete(A.coalesce().bool().double() * 2, rank=1, ridge=1.0)
    assert found.predict(*places[:, :5]).tolist() == pytest.approx([2] * 5)


def test_frames_keep_their_labels_and_weights_follow_them():
    _, A = table(20, 8, share=1)
    frame = pd.DataFrame(A, [f"r{n}" for n in range(20)], list("abcdefgh"))
    W = frame.abs()
    shuffled = W.iloc[::-1, ::-1]
    fit = approximate(frame, shuffled, 2)
    assert fit.to_dense() == pytest.approx(approximate(A, W.to_numpy(), 2).to_dense())
    for result in (fit.to_frame(), complete(frame, shuffled, 2).filled()):
        assert result.index.equals(frame.index)
        assert result.columns.equals(frame.columns)
    with pytest.raises(Error, match="no column 'a'"):
        complete(frame, W.rename(columns={"a": "z"}))
    with pytest.raises(Error, match="Column 'name' of A"):
        complete(frame.assign(name="x"))


def test_approximate_gives_masked_entries_no_weight():
    _, A = table(20, 8, share=0.9)
    fit = approximate(np.ma.masked_invalid(A), np.ones(A.shape), 2)
    assert fit.to_dense() == pytest.approx(approximate(A, ~np.isnan(A), 2).to_dense())


@pytest.mark.parametrize(
    ("A", "W", "message"),
    [
        ([[1, np.inf], [2, 3]], None, r"A\[0, 1\] is inf"),
        ([[1, 2], [2, 3]], [[1, 1], [-1, 1]], r"W\[1, 0\] is -1"),
        ([[np.nan, np.nan]], None, "0 known entries"),
        ([[1, 2]], [[1], [1]], "one weight for each"),
    ],
)
def test_bad_input_is_refused(A, W, message):
    with pytest.raises(Error, match=message):
        complete(A, W)


def test_the_transformer_follows_scikit_learn_and_fills_new_rows():
    check_estimator(WeightedLowRank(1, ridge=0.1))
    truth, A = table(n=150, noise=0.1)
    model = WeightedLowRank().fit(A[:120])
    assert model.n_components_ == 3
    assert rms(model.inverse_transform(model.transform(A[120:])) - truth[120:]) < 0.1
