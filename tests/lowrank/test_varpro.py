"""Variable projection, the turn to it in `auto`, and the ridge."""

import warnings

import pytest
import torch
from scipy.io import loadmat

from tests.models import assert_near
from wlra_compress import Error, approximate, weighted_loss
from wlra_compress.lowrank.problem import Problem
from wlra_compress.lowrank.solvers import varpro


def banded(n=20, d=60, width=6):
    """A matrix of rank 3, of which each column shows a few neighbouring rows, as a track does."""
    A = torch.randn(n, 3, dtype=torch.float64) @ torch.randn(3, d, dtype=torch.float64)
    offsets = torch.arange(n)[:, None] - torch.arange(d) * (n - width + 1) // d
    return A, ((offsets >= 0) & (offsets < width)).double()


def test_the_equations_are_those_of_kaufmans_jacobian():
    A, W = torch.randn(9, 5).double(), torch.rand(9, 5).double() * (torch.rand(9, 5) < 0.9)
    projection = varpro._Projection(Problem(A, W, 2))
    point = projection._at(torch.randn(5, 2).double())
    U, blocks, residuals = point.basis, [], []
    for values, weights in zip(projection.matrix, projection.weights, strict=True):
        inverse = torch.linalg.pinv(design := weights[:, None] * U)
        away, v = torch.eye(5) - design @ inverse, inverse @ (weights * values)
        blocks.append(torch.kron(v[None], away * weights))
        residuals.append(away @ (weights * values))
    jacobian, (curvature, slope) = torch.cat(blocks), projection._equations(point)
    gauge = torch.block_diag(U @ U.T, U @ U.T)
    rest = curvature - jacobian.T @ jacobian
    assert_near(rest, gauge * rest.trace() / gauge.trace(), 1e-8)
    assert_near(slope.flatten(), jacobian.T @ torch.cat(residuals), 1e-8)


@pytest.mark.parametrize("method", ["varpro", "auto"])
@pytest.mark.parametrize("layout", ["dense", "sparse", "transposed"])
def test_a_band_that_stalls_alternating_steps_is_recovered(method, layout):
    A, W = (matrix.T if layout == "transposed" else matrix for matrix in banded())
    given = [m.to_sparse() if layout == "sparse" else m for m in (A * W, W)]
    assert weighted_loss(A, approximate(*given, 3, "als"), W) > 1e-3
    assert_near(approximate(*given, 3, method).to_dense(), A, 1e-4)


def test_auto_leaves_varpro_alone_where_sweeps_converge(monkeypatch):
    monkeypatch.setattr(varpro, "solve", lambda *_, **__: pytest.fail("varpro ran"))
    A = torch.randn(80, 3) @ torch.randn(3, 60) + 0.1 * torch.randn(80, 60)
    for W in (torch.rand(80, 60), torch.rand(80, 60) < 0.5):
        assert weighted_loss(A, approximate(A, W, 3), W) < 0.1 * W.sum() ** 0.5


def test_the_best_known_loss_on_the_faces(data_dir):
    content = loadmat(data_dir / "matrices/face_trimmed.mat")
    A, W = content["M"], content["W"]
    with warnings.catch_warnings(action="ignore"):
        fit = approximate(A, W, 4, "varpro")
    assert weighted_loss(A, fit, W) / W.sum() ** 0.5 == pytest.approx(0.022461, rel=1e-4)


def test_a_problem_that_is_too_large_is_refused_with_its_size():
    eye = torch.sparse_coo_tensor([[0], [0]], [1.0], (30_000, 9_000), check_invariants=True)
    with pytest.raises(Error, match=r"30,000 x 9,000 .* too large.*method='als'"):
        approximate(eye, eye, 5, "varpro")


@pytest.mark.parametrize("method", ["auto", "als"])
def test_under_even_weights_a_ridge_shrinks_the_singular_values(method):
    A = torch.randn(30, 12, dtype=torch.float64)
    u, s, vh = torch.linalg.svd(A, full_matrices=False)
    fit = approximate(A, torch.full_like(A, 2), 4, method, ridge=6, tolerance=1e-12)
    assert_near(fit.to_dense(), u[:, :4] * (s[:4] - 6 / 2**2) @ vh[:4], 1e-6)


@pytest.mark.parametrize("sparse", [False, True])
def test_lines_with_too_few_entries_get_a_warning_unless_there_is_a_ridge(sparse):
    A, W = torch.randn(12, 10), torch.ones(12, 10)
    W[:2, 2:] = 0
    A, W = (m.to_sparse() if sparse else m for m in (A, W))
    with pytest.warns(UserWarning, match="2 rows and 0 columns have too few entries for rank 3"):
        approximate(A, W, 3)
    with warnings.catch_warnings(action="error", category=UserWarning):
        approximate(A, W, 3, ridge=1)
        approximate(A, W, 1)
