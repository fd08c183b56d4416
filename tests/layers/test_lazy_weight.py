"""A compressed layer's `.weight`: it refuses writes, and passes gradients on."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import assert_near, mlp


@pytest.fixture(params=[{"rank": 4}, {"bits": 4}])
def layer(request):
    return wlra.compress(mlp(), method="svd", **request.param).model.fc1


@pytest.mark.parametrize(
    "write",
    [
        "layer.weight.data.zero_()",
        "layer.weight.data[0] = 1",
        "layer.weight.data[:, 2].mul_(2)",
        "layer.weight.data = torch.zeros(32, 24)",
        "data = layer.weight.data; data *= 2",
        "layer.weight.detach().T.view(24, 32).clamp_(min=0)",
        "layer.weight.data.chunk(2)[1].fill_(0)",
        "torch.ones(32, 24, out=layer.weight.data)",
        "nn.init.orthogonal_(layer.weight.data)",
        "F.relu(layer.weight.data, inplace=True)",
    ],
)
def test_a_write_that_would_be_lost_raises(layer, write):
    with pytest.raises(wlra.Error, match="read-only"):
        exec(write, {"layer": layer, "torch": torch, "nn": nn, "F": F})


def test_what_is_made_from_a_weight_is_the_callers_own(layer):
    dense = layer.to_dense().detach()
    for weight in (
        layer.weight.data.clone(),
        layer.weight.data * 1,
        copy.deepcopy(layer.weight.data),
    ):
        assert type(weight) is torch.Tensor and torch.equal(weight.add_(1), dense + 1)
    assert (layer.weight.detach().cpu().numpy() == dense.numpy()).all()
    parameter = nn.Parameter(layer.weight.detach())
    parameter.sum().backward()
    torch.optim.SGD([parameter], 1).step()
    assert torch.equal(parameter, dense - 1)


class Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight):
        ctx.save_for_backward(x, weight)
        return x @ weight.T

    @staticmethod
    def backward(ctx, gradient):
        x, weight = ctx.saved_tensors
        return gradient @ weight, gradient.T @ x


def test_a_custom_function_sends_its_gradient_to_the_layers_parameters(layer):
    x = torch.randn(5, 24, requires_grad=True)
    wanted = [x, *layer.parameters()]
    found = torch.autograd.grad(
        (Product.apply(x, layer.weight) + layer.bias).square().sum(), wanted
    )
    for pair in zip(found, torch.autograd.grad(layer(x).square().sum(), wanted), strict=True):
        assert_near(*pair)
