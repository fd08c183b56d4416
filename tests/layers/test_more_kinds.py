"""Grouped and transposed convolutions, linear layers of any class, and all other weights."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import (
    METHODS,
    Wired,
    assert_near,
    fisher_one_at_a_time,
    layer_report,
    numbers,
    planted,
    snapshot,
)
from wlra_compress.layers import saved_bytes, stored_bytes

CONVOLUTIONS = {
    "grouped1d": lambda: nn.Conv1d(12, 16, 3, groups=2, padding=1, padding_mode="reflect"),
    "grouped2d": lambda: nn.Conv2d(12, 16, 3, stride=2, groups=4, bias=False),
    "transposed1d": lambda: nn.ConvTranspose1d(12, 8, 3, stride=2, dilation=2, bias=False),
    "transposed2d": lambda: nn.ConvTranspose2d(12, 8, (4, 3), 2, padding=1, output_padding=1),
    "transposed3d": lambda: nn.ConvTranspose3d(12, 4, 2, stride=2),
}
each_convolution = pytest.mark.parametrize("kind", CONVOLUTIONS)


def convolutional(kind):
    layer = CONVOLUTIONS[kind]()
    x = torch.randn(24, 12, *[4] * len(layer.kernel_size))
    head = nn.Linear(layer(x)[0].numel(), 3)
    return nn.Sequential(layer, nn.Tanh(), nn.Flatten(), head), x, torch.arange(24) % 3


@each_convolution
def test_the_fisher_of_a_convolution_matches_the_oracle(kind):
    model, x, y = convolutional(kind)
    expected = fisher_one_at_a_time(
        model, lambda m: (F.cross_entropy(m(x[[i]].double()), y[[i]]) for i in range(24))
    )
    assert_near(wlra.calibrate(model, (x, y), method="svd_w")["0"].fisher, expected["0"])


@each_convolution
@pytest.mark.parametrize("method", METHODS)
def test_a_convolution_compresses_and_reloads(kind, method, tmp_path):
    model, x, y = convolutional(kind)
    result = wlra.compress(planted(model), (x, y), rank=3, method=method)
    assert numbers(result.model[0]) < 0.6 * numbers(model[0])
    assert_near(result.model(x), model(x), 1e-3)
    assert_near(wlra.to_torch(result.model)(x), model(x), 1e-3)
    wlra.save(result.model, tmp_path)
    assert torch.equal(wlra.load(tmp_path, convolutional(kind)[0])(x), result.model(x))


@each_convolution
@pytest.mark.parametrize("size", [{"bits": 8}, {"bits": 8, "rank": 3}, {"rank": 3}])
def test_a_convolutions_report_has_torchs_count_of_its_arithmetic(kind, size):
    from torch.utils.flop_counter import FlopCounterMode

    model, x, _ = convolutional(kind)
    model.insert(
        1, (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)[x.ndim - 3](model[0].out_channels)
    )
    model[1].running_var.uniform_(0.5, 2)
    result = wlra.compress(planted(model), x, **size, targets="0")
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        assert_near(result.model[0](x), model[0](x), 0.03)
    layer = layer_report(result, "0")
    assert counter.get_total_flops() == 2 * 24 * (
        layer.multiply_adds_before + layer.multiply_adds_after
    )
    assert_near(wlra.for_inference(result.model, tolerance=0)(x), result.model(x))


@pytest.mark.parametrize("size", [{"bits": 8}, {"rank": 3}])
def test_a_transposed_convolution_takes_an_output_size(size):
    layer, x = nn.ConvTranspose2d(12, 8, 3, 2, 1), torch.randn(8, 12, 4, 4)
    model = planted(Wired(lambda m, x: m.up(x, output_size=(8, 7)), up=layer))
    assert_near(wlra.compress(model, x, targets="up", **size).model(x), model(x), 0.02)


class Falconlike(nn.Linear):
    def forward(self, x):
        return x @ self.weight.to(x.dtype).T + self.bias


class Foreign(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, outputs) / inputs**0.5)

    def forward(self, x):
        return torch.einsum("...i,io->...o", x, self.weight)


@pytest.mark.parametrize("kind", [Falconlike, Foreign])
def test_a_linear_layer_is_known_by_what_it_computes(kind, tmp_path):
    def build():
        return nn.Sequential(kind(24, 24), nn.Tanh(), kind(24, 30), nn.Tanh(), kind(30, 3))

    model, x = planted(build()), torch.randn(64, 24)
    result = wlra.compress(model, x, rank=3)
    assert [layer.rank for layer in result.report.layers] == [3, 3, None]
    assert_near(result.model(x), model(x), 1e-3)
    wlra.save(result.model, tmp_path)
    assert torch.equal(wlra.load(tmp_path, build())(x), result.model(x))


def remembering(self, x):
    self.seen = x
    return F.linear(x, self.weight, self.bias)


@pytest.mark.parametrize(
    "forward",
    [
        lambda self, x: F.linear(x, self.weight, self.bias).clamp(-100, 100),
        lambda self, x: F.linear(x, self.weight * 1.01, self.bias),
        lambda self, x: F.linear(x, self.weight),
        lambda self, x: F.linear(x, F.normalize(self.weight), self.bias),
        lambda self, x: F.linear(F.dropout(x, 0.1, self.training), self.weight, self.bias),
        lambda self, x, scale=1: F.linear(x, self.weight, self.bias) * scale,
        remembering,
    ],
)
def test_a_layer_that_only_looks_linear_keeps_its_forward(forward):
    odd = type("Odd", (nn.Linear,), {"forward": forward})(40, 40)
    model, x = nn.Sequential(odd, nn.Linear(40, 40), nn.Linear(40, 3)).eval(), torch.randn(64, 40)
    assert layer_report(wlra.compress(model, x, rank=3), "0").note == "it has its own forward"
    result = wlra.compress(model, x, bits=8, distill_epochs=0)
    assert layer_report(result, "0.weight").bits == (8,)
    assert result.report.multiply_adds_before == 2 * 40 * 40 + 40 * 3
    assert_near(result.model(x), model(x), 0.03)


class ScaledTable(nn.Embedding):
    def forward(self, ids):
        return 3 * super().forward(ids)


class Oddities(nn.Module):
    """Nearly all of its weights are in no layer of a known kind."""

    def __init__(self):
        super().__init__()
        self.table, self.bag = ScaledTable(200, 32), nn.EmbeddingBag(200, 32, padding_idx=0)
        self.places = nn.Parameter(torch.randn(1, 40, 32))
        self.experts = nn.Parameter(torch.randn(3, 32, 32) / 6)
        self.depthwise = nn.Conv1d(32, 32, 33, padding=16, groups=32)
        self.read, self.head = nn.Linear(32, 32, bias=False), nn.Linear(32, 200, bias=False)
        self.head.weight = self.table.weight

    def forward(self, ids):
        x = self.table(ids) + self.bag(ids)[:, None] + self.places[:, : ids.shape[1]]
        x = sum(x @ self.experts[index] for index in (0, torch.tensor(-1), 1))
        return self.head(F.linear(self.depthwise(x.mT).mT, self.read.weight))


LOOSE = ["places", "experts_0", "table.weight", "bag.weight", "depthwise.weight", "read.weight"]


@pytest.mark.parametrize("method", ["auto", "svd"])
def test_a_byte_budget_rounds_every_large_weight(method, tmp_path):
    model, ids = Oddities().eval(), torch.randint(200, (32, 10))
    before = snapshot(model)
    result = wlra.compress(model, ids, shrink=4, method=method, distill_epochs=1)
    small, expected = result.model, result.model(ids)
    assert snapshot(model) == before
    assert all(layer_report(result, name).bits for name in LOOSE)
    assert saved_bytes(small) == result.report.bytes_after <= stored_bytes(model) / 4
    assert layer_report(result, "head").note == "tied to 'table.weight'"
    assert "plain weights" not in str(result.report)
    assert_near(expected, model(ids), 0.08)
    wlra.save(small, tmp_path)
    twins = wlra.load(tmp_path, Oddities()), copy.deepcopy(small), pickle.loads(pickle.dumps(small))
    assert all(torch.equal(twin(ids), expected) for twin in twins)
    plain = wlra.to_torch(small)
    assert type(plain) is Oddities and plain.head.weight is plain.table.weight
    assert_near(plain(ids), expected)
    assert_near(wlra.for_inference(small, ids)(ids), expected, 0.05)
    assert_near(torch.export.export(small, (ids,)).module()(ids), expected)
    assert wlra.compress(small, ids, shrink=1.5, distill_epochs=0).report.shrink >= 1.5


def test_bits_go_to_the_unknown_weight_that_matters():
    class Two(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = (nn.Parameter(torch.randn(64, 64)) for _ in range(2))

        def forward(self, x):
            return x @ self.loud + 0.02 * x.flip(1) @ self.quiet

    result = wlra.compress(Two(), torch.randn(256, 64), shrink=8, distill_epochs=0)
    loud, quiet = (layer_report(result, name).bytes_after for name in ("loud", "quiet"))
    assert loud > 2 * quiet


def test_the_report_lists_each_large_weight_that_stays_whole():
    model, ids = Oddities().eval(), torch.randint(200, (32, 10))
    model.head = nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 3))
    model.register_buffer("fixed", torch.randn(40, 40))
    notes = {layer.name: layer.note for layer in wlra.compress(model, ids, keep=0.5).report.layers}
    for name in ("places", "experts", "table", "bag.weight"):
        assert notes[name] == "only a byte budget compresses it"
    assert "depthwise" in notes["depthwise"] and notes["fixed"] == "it is a buffer"
    result = wlra.compress(model, ids, bits=4, ignore=["experts", "bag"], distill_epochs=0)
    assert [layer_report(result, n).note for n in ("experts_2", "bag.weight")] == ["ignored"] * 2
    assert type(result.model.bag) is nn.EmbeddingBag


@pytest.mark.parametrize("mode", ["sum", "mean", "max"])
def test_a_rounded_bag_takes_offsets_weights_and_padding(mode):
    def pool(model, ids):
        shares = ids.flatten().float().cos() if mode == "sum" else None
        return model.bag(ids.flatten(), torch.tensor([0, 0, 3, 11]), shares)

    model = Wired(pool, bag=nn.EmbeddingBag(50, 32, mode=mode, padding_idx=2, sparse=mode != "max"))
    ids = torch.randint(9, (4, 5))
    small = wlra.compress(model, ids, bits=4).model
    assert saved_bytes(small) < stored_bytes(model) / 6
    assert_near(small(ids), wlra.to_torch(small)(ids))
