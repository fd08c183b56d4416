"""`auto`'s refit in call order, against weighted ridge regression in float64."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, assert_near, batched, examples, layer_report, mlp

# The damping that docs/choosing.md states, as shares of the mean diagonal.
INPUT_DAMPING, GRADIENT_DAMPING = 0.01, 0.1
TOLERANCE = 1e-3


def run(model, name, inputs):
    """Return the input and the output of one layer, and the output of the model."""
    seen = []
    with model.get_submodule(name).register_forward_hook(lambda _, x, y: seen.extend([*x, y])):
        logits = model(inputs)
    return *seen, logits


def damped(covariance, share):
    return covariance + share * covariance.diagonal().mean() * torch.eye(len(covariance))


def root(matrix):
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.sqrt() @ vectors.T


def fitted(layer, x, y, gradients, rank):
    """Return the layer that maps the rows of `x` to those of `y`. A rank of None stays dense.

    A row counts by the norm of its gradient, and the ridge pulls toward `layer`'s own weight.
    """
    shares = gradients.norm(dim=1) / gradients.norm(dim=1).sum()
    has_bias = rank is not None or layer.bias is not None
    x_mean, y_mean = has_bias * shares @ x, has_bias * shares @ y
    x, y = (x - x_mean) * shares.sqrt()[:, None], (y - y_mean) * shares.sqrt()[:, None]
    ridge = (INPUT_DAMPING * x.square().sum(0).mean()).sqrt() * torch.eye(x.shape[1]).double()
    x, y = torch.cat([x, ridge]), torch.cat([y, ridge @ layer.weight.T])
    weight = torch.linalg.lstsq(x, y).solution.T
    if rank is not None:
        left, right = root(damped(gradients.T @ gradients, GRADIENT_DAMPING)), root(x.T @ x)
        u, s, vh = torch.linalg.svd(left @ weight @ right)
        weight = left.inverse() @ (u[:, :rank] * s[:rank] @ vh[:rank]) @ right.inverse()
    new = nn.Linear(layer.in_features, layer.out_features).double()
    new.load_state_dict({"weight": weight, "bias": y_mean - weight @ x_mean})
    return new


def oracle(model, ranks, refit=True, streams=None):
    """Replace the layers of `ranks` one at a time, in that order.

    `streams` maps a layer to the one whose output it is added to.
    """
    inputs, labels = examples(256)
    inputs, dense = inputs.double(), copy.deepcopy(model).double()
    small = copy.deepcopy(dense)
    for name, rank in ranks.items():
        x, y, logits = run(dense, name, inputs)
        (gradients,) = torch.autograd.grad(F.cross_entropy(logits, labels, reduction="sum"), y)
        if refit:
            x = run(small, name, inputs)[0]
        if stream := (streams or {}).get(name):
            y = y + run(dense, stream, inputs)[1] - run(small, stream, inputs)[1]
        with torch.no_grad():
            setattr(small, name, fitted(getattr(dense, name), x, y, gradients, rank))
    return small


def compressed(model, batch_size=100, **options):
    # With a loss, the gradients are those of the labels, which the oracle can compute too.
    data = batched(*examples(256), batch_size)
    return wlra.compress(model, data, loss=F.cross_entropy, **options)


def assert_same_layers(actual, expected, names):
    for name in names:
        layer, wanted = getattr(actual, name), getattr(expected, name)
        weight = layer.weight if type(layer) is nn.Linear else layer.to_dense()
        assert_near(weight, wanted.weight, TOLERANCE)
        assert_near(0 * wanted.bias if layer.bias is None else layer.bias, wanted.bias, TOLERANCE)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("bias", [True, False])
def test_each_layer_maps_its_new_inputs_to_its_old_outputs(bias, refit):
    model, ranks = mlp(24, 32, 28, 20, 4, bias=bias), {"fc1": 3, "fc2": 4, "fc3": 2}
    small = compressed(model, rank=ranks, refit=refit).model
    assert_same_layers(small, oracle(model, ranks, refit), ranks)
    other = oracle(model, ranks, not refit).fc3.weight
    assert (small.fc3.to_dense() - other).norm() > 100 * TOLERANCE * other.norm()


@pytest.mark.parametrize("batch_size", [7, 256])
def test_the_order_is_that_of_the_calls_and_not_of_registration(batch_size):
    model = Wired(
        lambda m, x: m.head(m.late(m.early(x).tanh()).tanh()),
        head=nn.Linear(20, 4),
        late=nn.Linear(32, 20),
        early=nn.Linear(24, 32),
    )
    ranks = {"early": 3, "late": 3}
    assert_same_layers(compressed(model, batch_size, rank=3).model, oracle(model, ranks), ranks)


def test_a_layer_that_writes_to_a_residual_stream_restores_the_sum():
    def forward(m, x):
        stream = m.stem(x)
        return m.head(stream + m.down(m.up(stream).tanh() * x.repeat(1, 2)))

    model = Wired(
        forward,
        stem=nn.Linear(24, 20),
        up=nn.Linear(20, 48),
        down=nn.Linear(48, 20),
        head=nn.Linear(20, 4),
    )
    ranks = {"stem": 2, "up": 3, "down": 4}
    expected = oracle(model, ranks, streams={"down": "stem"})
    assert_same_layers(compressed(model, rank=ranks).model, expected, ranks)


@pytest.mark.parametrize("bias", [True, False])
def test_a_layer_that_the_budget_leaves_dense_is_refitted_and_gets_no_new_bias(bias):
    # No rank makes the 2 x 2 layer smaller.
    model = Wired(
        lambda m, x: m.head(m.last(m.narrow(m.first(x).tanh()).tanh()).tanh()),
        first=nn.Linear(24, 2),
        narrow=nn.Linear(2, 2, bias=bias),
        last=nn.Linear(2, 24),
        head=nn.Linear(24, 4),
    )
    result = compressed(model, keep=0.6)
    ranks = {"first": 1, "narrow": None, "last": 1}
    assert {name: layer_report(result, name).rank for name in ranks} == ranks
    assert_same_layers(result.model, oracle(model, ranks), ranks)
    assert (result.model.narrow.bias is not None) == bias
    assert not torch.allclose(result.model.narrow.weight, model.narrow.weight, rtol=10 * TOLERANCE)


def test_a_layer_that_is_not_targeted_is_not_refitted():
    model, ranks = mlp(24, 32, 28, 20, 4), {"fc1": 3, "fc3": 2}
    small = compressed(model, rank=ranks).model
    assert_same_layers(small, oracle(model, ranks), ranks)
    torch.testing.assert_close(small.fc2.state_dict(), model.fc2.state_dict(), rtol=0, atol=0)
