"""The k x 1 and 1 x k form, against float64 least squares and torch's own convolution."""

import pytest
import torch
from torch import nn

from tests.models import assert_near
from wlra_compress.layers.forms import separable
from wlra_compress.layers.site import site_of
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.pipeline.solving.separable import SeparableProblem
from wlra_compress.quantization import Weighting

TAPS = 3


def root(size):
    rows = torch.randn(4 * size, size, dtype=torch.float64) + 0.5
    return torch.linalg.cholesky(rows.T @ rows)


def problem_of(matrix, *roots):
    return Kronecker(matrix, *(Weighting.of(each @ each.T, 0) for each in roots))


def loss(aim, fit):
    return (aim.rows.dense().T @ (aim.matrix - fit) @ aim.columns.dense()).square().sum()


@pytest.mark.parametrize(
    "window",
    [
        {"kernel_size": 3, "padding": 1},
        {"kernel_size": (2, 5), "stride": (2, 3), "padding": (0, 2), "dilation": (2, 1)},
        {"kernel_size": (3, 4), "padding": "same", "padding_mode": "circular"},
        {"kernel_size": 3, "stride": 2, "padding": (2, 1), "padding_mode": "reflect"},
    ],
)
def test_the_two_convolutions_are_the_one_that_they_multiply_out_to(window):
    dense, inputs = nn.Conv2d(4, 6, **window), torch.randn(2, 4, 9, 11)
    site = site_of(dense)
    left, right = map(
        torch.randn, (form := separable.Separable(2, site.operation.taps)).shapes(site.shape)
    )
    layer = form.build(
        site.shape, site.operation, {"left": left, "right": right, "bias": dense.bias}
    )
    dense.weight.data = layer.weight + 0
    assert_near(layer(inputs), dense(inputs))
    assert_near(layer.to_torch()(inputs), dense(inputs))


def test_it_is_optimal_where_the_covariance_is_a_kronecker_product():
    down, across, outputs = root(12), root(TAPS), root(5)
    inputs, matrix = torch.kron(down.contiguous(), across.contiguous()), torch.randn(5, 36).double()
    aim = problem_of(matrix, inputs, outputs)
    weighted = (outputs.T @ matrix @ inputs).view(5, 12, TAPS).mT.reshape(15, 12)
    found = SeparableProblem(aim, TAPS).solve(4, seed=0)
    least = torch.linalg.svdvals(weighted)[4:].square().sum()
    assert_near(loss(aim, separable.joined(found["left"], found["right"])), least, 1e-4)


def test_the_left_factor_is_the_best_for_the_right_one_and_the_tails_foretell_its_loss():
    aim = problem_of(torch.randn(5, 36).double(), inputs := root(36), root(5))
    problem = SeparableProblem(aim, TAPS)
    tails = problem.tails(problem.right(6, seed=0))
    for rank in (1, 3, 6):
        found = problem.solve(rank, seed=0)
        features = torch.kron(found["right"].contiguous(), torch.eye(TAPS).double())
        best = torch.linalg.lstsq((features @ inputs).T, (aim.matrix @ inputs).T)
        fit = separable.joined(found["left"], found["right"])
        assert_near(fit, best.solution.T @ features, 1e-4)
        assert_near(tails[rank], loss(aim, fit), 1e-4)
        assert_near(found["error"] ** 2, loss(aim, fit) / loss(aim, 0), 1e-4)
