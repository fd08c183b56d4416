"""Quantization under ‖L_Gᵀ·(A - Â)·L_C‖², against slow float64 oracles."""

import math

import pytest
import torch

from tests.models import assert_near
from wlra_compress import kernels
from wlra_compress.layers.forms import Factors
from wlra_compress.quantization import feedback
from wlra_compress.quantization.factors import Factorization
from wlra_compress.quantization.grid import Grid, fit_scales
from wlra_compress.quantization.packing import unpack
from wlra_compress.quantization.weighting import Weighting, weighted


def covariance(size, diagonal=False):
    mixing = torch.randn(size, size).double() / torch.arange(1, size + 1) ** 0.7
    full = mixing @ mixing.T + 0.01 * torch.eye(size)
    return full.diagonal().diag() if diagonal else full


def weighting(full):
    diagonal = torch.equal(full, full.diagonal().diag())
    return Weighting.of(full.diagonal() if diagonal else full, damping=0)


def loss(error, outputs, inputs):
    return (outputs @ error @ inputs @ error.T).trace().item()


def one_entry_at_a_time(matrix, scales, bits, outputs, inputs):
    """Round an entry, then move all that are left to their best values, under G ⊗ C."""
    ranks = (c.diagonal().argsort(descending=True).tolist() for c in (outputs, inputs))
    rows, columns = ranks
    order = [i * matrix.shape[1] + j for i in rows for j in columns]
    hessian = torch.kron(outputs, inputs)[order][:, order]
    values, steps = matrix.flatten()[order], scales.flatten()[order]
    for k in range(len(order)):
        code = min(max(math.floor(values[k] / steps[k]), -(2 ** (bits - 1))), 2 ** (bits - 1) - 1)
        change = (code + 0.5) * steps[k] - values[k]
        values[k] += change
        values[k + 1 :] -= (
            torch.linalg.solve(hessian[k + 1 :, k + 1 :], hessian[k + 1 :, k]) * change
        )
    return values[torch.tensor(order).argsort()].view_as(matrix)


@pytest.mark.parametrize("shape", [(9, 7), (3, 14), (11, 2), (1, 5)])
@pytest.mark.parametrize("diagonal", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("bits", [1, 3])
def test_feedback_is_the_sequential_optimum(shape, diagonal, bits, monkeypatch):
    monkeypatch.setattr(feedback, "_TILE", 4)
    matrix, scales = torch.randn(shape).double(), torch.rand(shape).double() + 0.3
    outputs, inputs = map(covariance, shape, diagonal)
    found = feedback.round_with_feedback(
        matrix, scales, Grid(bits).nearest, weighting(outputs), weighting(inputs)
    )
    assert_near(found, one_entry_at_a_time(matrix, scales, bits, outputs, inputs), 1e-9)


def test_a_weighting_gives_the_loss_and_undoes_itself():
    matrix, outputs, inputs = torch.randn(6, 9).double(), covariance(6), covariance(9)
    rows, columns = weighting(outputs), weighting(inputs)
    assert weighted(matrix, rows, columns).square().sum() == pytest.approx(
        loss(matrix, outputs, inputs)
    )
    assert_near(columns.unweigh(columns.weigh(matrix)), matrix, 1e-12)


def test_a_scale_spares_the_entries_that_matter():
    matrix, grid = torch.tensor([[9.0, 0.3, -0.3, 0.9]]), Grid(2, (1, 4))
    ones = torch.ones(4)
    even, _ = fit_scales(matrix, grid, ones[:1], ones)
    clipped, error = fit_scales(matrix, grid, ones[:1], torch.tensor([0.0, 1, 1, 1]))
    assert clipped < even / 2
    assert error.item() == pytest.approx(
        (grid.nearest(matrix, clipped) - matrix)[0, 1:].square().sum()
    )


@pytest.mark.parametrize("bits", range(1, 9))
def test_a_rounded_matrix_is_what_it_stores_and_errs_as_predicted(bits):
    matrix, outputs, inputs = torch.randn(70, 100).double(), covariance(70), covariance(100)
    grid, sides = Grid(bits, (1, 64)), (weighting(outputs), weighting(inputs))
    rounded = grid.encode(matrix, *sides)
    scales = rounded.tensors["scale"].double().repeat_interleave(64, 1)[:, :100]
    assert torch.equal(
        rounded.values, (unpack(rounded.tensors["codes"], bits, 100) - grid.middle) * scales
    )
    assert rounded.tensors["codes"].nbytes + rounded.tensors["scale"].nbytes == grid.nbytes(
        matrix.shape
    )
    error = loss(rounded.values - matrix, outputs, inputs)
    assert error < 0.4 * loss(grid.nearest(matrix, scales) - matrix, outputs, inputs)
    assert 0.4 < grid.estimate_loss(matrix, *sides) / error < 2.5


@pytest.mark.parametrize("shape", [(90, 60), (60, 90)])
@pytest.mark.parametrize("bits", [2, 4, 8])
def test_rounded_factors_approach_the_best_of_their_rank(shape, bits):
    matrix, (outputs, inputs) = torch.randn(shape).double(), map(covariance, shape)
    grid = Grid(bits, (1, 256))
    factorization = Factorization(matrix, weighting(outputs), weighting(inputs), 16, seed=0)
    left, right = factorization.encode(*Factors(16).stored_as(shape, grid, grid).codecs)
    error = loss(left.values @ right.values - matrix, outputs, inputs)
    roots = torch.linalg.cholesky(outputs), torch.linalg.cholesky(inputs)
    best = torch.linalg.svdvals(roots[0].T @ matrix @ roots[1])[16:].square().sum()
    assert best < error < best * {2: 3, 4: 1.15, 8: 1.002}[bits]
    assert 0.7 < factorization.estimate_losses([16], [(grid, grid)]).item() / error < 1.4


@pytest.mark.parametrize("size", [0, 1e-20, 1e12])
def test_any_size_of_weights_rounds_finitely(size):
    matrix, sides = (
        torch.randn(20, 30) * size,
        [Weighting.of(covariance(n).float()) for n in (20, 30)],
    )
    assert_near(Grid(8, (1, 30)).encode(matrix, *sides).values, matrix, 0.03)
    left, right = Factorization(matrix, *sides, 20, 0).encode(Grid(8, (3, 20)), Grid(8, (2, 30)))
    assert_near(left.values @ right.values, matrix, 0.1)


def test_a_square_factor_that_is_nearly_singular_does_not_ruin_the_product(monkeypatch):
    matrix = torch.randn(400, 48)
    grids = Factors(48).stored_as(matrix.shape, Grid(2), Grid(4)).codecs
    factorization = Factorization(matrix, *(Weighting.of(torch.ones(n)) for n in (400, 48)), 48, 0)
    unlucky = factorization.encode_right(*grids)
    unlucky.values[0] = unlucky.values[1] + 1e-3 * unlucky.values[0]
    monkeypatch.setattr(factorization, "encode_right", lambda *_: unlucky)

    def error():
        left, right = factorization.encode(*grids)
        return (left.values @ right.values - matrix).norm() / matrix.norm()

    assert error() < 0.5
    monkeypatch.setattr("wlra_compress.quantization.factors._RIDGES", (0.0, 0.0))
    assert error() > 1


@pytest.mark.parametrize("half", [0, 1, 8])
@pytest.mark.parametrize("shape", [(1, 1), (7, 150), (130, 70)])
def test_the_compiled_feedback_rounds_as_its_twin_does(half, shape):
    matrix, scales = 3 * torch.randn(shape), 0.5 + torch.rand(shape) / 2
    sides = [Weighting.of(torch.randn(n, 4 * n).add(0.1).cov().view(n, n), 0.1) for n in shape]
    arguments = matrix, scales, feedback.Levels(half), *sides
    with kernels.using("torch"):
        expected = feedback.round_with_feedback(*arguments)
    assert torch.allclose(feedback.round_with_feedback(*arguments), expected, atol=1e-4)


def test_the_estimate_knows_that_a_coarse_square_factor_costs_much():
    """A refit cannot make up for such a factor, whose inverse has large entries."""
    matrix, fine, coarse = torch.randn(400, 64).double(), Grid(4, (1, 64)), Grid(2, (1, 64))
    outputs, inputs = torch.eye(400).double(), covariance(64)
    factorization = Factorization(matrix, weighting(outputs), weighting(inputs), 63, seed=0)
    pairs = [(coarse, coarse), (coarse, fine)]
    fits = (left.values @ right.values for left, right in (factorization.encode(*p) for p in pairs))
    real = [loss(fit - matrix, outputs, inputs) for fit in fits]
    estimated = factorization.estimate_losses([63], pairs)[0]
    assert real[0] > 1.15 * real[1] and estimated[0] > 1.15 * estimated[1]
