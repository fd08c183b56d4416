"""Each kind of layer is a product of a matrix with rows, and a new kind needs only a class."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import METHODS, assert_near, fisher_one_at_a_time, layer_report
from wlra_compress.layers import LowRankLinear, site
from wlra_compress.layers.surgery.inventory import take_inventory

CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("axes", CONVOLUTIONS)
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize(
    "options",
    [
        {"bias": False},
        {"stride": (2, 1, 3), "padding": (1, 2, 0)},
        {"dilation": 2, "padding": "valid"},
        {"padding": "same"},
        {"padding": "same", "padding_mode": "circular", "dilation": (1, 3, 2)},
        {"padding": 1, "padding_mode": "reflect"},
        {"padding": (2, 1, 1), "padding_mode": "replicate"},
    ],
)
def test_a_convolution_is_exact_at_full_rank(axes, batch, options):
    options = {key: v[:axes] if isinstance(v, tuple) else v for key, v in options.items()}
    old = CONVOLUTIONS[axes](3, 5, (3, 2, 2)[:axes], **options)
    inputs, found = torch.randn(*batch, 3, *(8, 9, 7)[:axes]), site.site_of(old)
    new = LowRankLinear(*torch.linalg.qr(found.matrix()), old.bias, found.operation)
    assert_near(new(inputs), old(inputs))
    assert_near(wlra.to_torch(new)(inputs), old(inputs))
    assert_near(new.weight, old.weight)
    rows = F.linear(found.operation.input_rows(inputs), found.matrix(), old.bias)
    assert_near(rows, found.operation.output_rows(old(inputs)))


def convolutional(axes):
    kind = CONVOLUTIONS[axes]
    layers = kind(3, 12, 3, padding=1), nn.Tanh(), kind(12, 12, 2, stride=2), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(12 * 2**axes, 4))


@pytest.mark.parametrize("axes", CONVOLUTIONS)
def test_the_fisher_of_a_convolution_matches_the_oracle(axes):
    model, x, y = convolutional(axes), torch.randn(9, 3, *[4] * axes), torch.arange(9) % 4
    expected = fisher_one_at_a_time(
        model, lambda m: (F.cross_entropy(m(x[[i]].double()), y[[i]]) for i in range(9))
    )
    for name, layer in wlra.calibrate(model, (x, y), method="svd_w").items():
        assert_near(layer.fisher, expected[name])


@pytest.mark.parametrize("axes", [1, 3])
@pytest.mark.parametrize("method", METHODS)
def test_a_convolution_compresses_and_reloads(axes, method, tmp_path):
    model, x = convolutional(axes), torch.randn(40, 3, *[4] * axes)
    for layer in (model[0], model[2]):
        thin = torch.randn(12, 2) @ torch.randn(2, layer.weight[0].numel())
        layer.weight.data = thin.view_as(layer.weight) / 9
    result = wlra.compress(model, (x, torch.arange(40) % 4), rank=2, method=method)
    assert layer_report(result, "2").kind == f"LowRankConv{axes}d"
    assert_near(result.model(x), model(x), 1e-3)
    wlra.save(result.model, tmp_path)
    assert torch.equal(wlra.load(tmp_path, convolutional(axes))(x), result.model(x))
    other = convolutional(axes)
    other[2].stride = (1,) * axes
    with pytest.raises(wlra.Error, match="architectures differ: '2'"):
        wlra.load(tmp_path, other)


def test_a_tied_weight_is_one_site_with_two_users():
    model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, 2))
    model[1].weight = model[0].weight
    tied = site.tie_together(take_inventory(model).users.values())
    assert [[user.name for user in each.users] for each in tied] == [["0", "1"], ["2"]]
