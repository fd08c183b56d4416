import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import wlra_compress as wlra
from tests.models import Wired, mlp
from wlra_compress.calibration import passes
from wlra_compress.lowrank import precision


@pytest.fixture(autouse=True)
def _on_any_processor(monkeypatch):
    monkeypatch.setattr(passes, "has_fast_bfloat16", lambda _: True)
    monkeypatch.setattr(precision, "_LARGE_WEIGHT", 0)


def rounded_passes(model, data, **options):
    """Count the passes in which the first layer's product is rougher than float32's."""
    seen = []

    def compare(layer, inputs, output):
        if type(layer) is nn.Linear:
            exact = inputs[0].double() @ layer.weight.double().T + layer.bias
            seen.append(bool((output - exact).norm() > 1e-4 * exact.norm()))

    model[0].register_forward_hook(compare)
    wlra.compress(model, data, rank=8, **options)
    return sum(seen)


def test_only_a_large_model_under_auto_gets_bfloat16_products(monkeypatch):
    data = torch.randn(96, 64), torch.randint(3, (96,))
    assert not rounded_passes(mlp(64, 96, 96, 3), data)
    monkeypatch.setattr(passes, "_LARGE_MODEL", 0)
    assert not rounded_passes(mlp(64, 96, 96, 3), data, method="svd_w")
    assert rounded_passes(mlp(64, 96, 96, 3), data)


@pytest.mark.parametrize(
    "layer", [lambda: nn.Linear(9, 5), lambda: nn.Conv1d(9, 5, 3), lambda: nn.Conv2d(9, 5, 3)]
)
def test_outputs_and_gradients_stay_float32_and_near_those_of_float64(layer):
    layer = layer()
    inputs = torch.randn(4, *[9] * (layer.weight.ndim - 1), requires_grad=True)
    with precision.Bfloat16Products():
        found = layer(inputs)
    expected = copy.deepcopy(layer).double()(inputs.double())
    slopes = (torch.autograd.grad(each.square().sum(), inputs)[0] for each in (found, expected))
    assert found.dtype == torch.float32
    for mine, exact in ((found, expected), slopes):
        assert 0 < (mine - exact).norm() < 0.01 * exact.norm()


def test_checkpointed_layers_are_computed_alike_both_times(monkeypatch):
    """The model checkpoints one layer, and a packed convolution checkpoints itself."""
    monkeypatch.setattr(passes, "_LARGE_MODEL", 0)

    def wiring(self, x):
        return self.last(checkpoint(self.first, x, use_reentrant=False).relu()).flatten(1)

    model, x = (
        Wired(wiring, first=nn.Conv2d(8, 16, 3), last=nn.Conv2d(16, 16, 3)),
        torch.randn(32, 8, 7, 7),
    )
    result = wlra.compress(model, x, shrink=4, entropy=True, distill_epochs=1)
    assert "Distilling for" in result.report.distilled


def test_they_lose_no_more_than_float64_does(monkeypatch):
    monkeypatch.setattr(passes, "_LARGE_MODEL", 0)
    model, inputs = mlp(64, 96, 96, 3), torch.randn(512, 64) + 1
    errors = []
    for dtype in (torch.float32, torch.float64):
        model, inputs = model.to(dtype), inputs.to(dtype)
        errors.append((wlra.compress(model, inputs, rank=8).model(inputs) - model(inputs)).norm())
    assert errors[0] < 1.02 * errors[1]
