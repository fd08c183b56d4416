"""`compress` picks the precision of each layer's inputs, and reports on that model."""

import copy

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, assert_near, mlp

IMAGES = torch.randn(40, 3, 10, 10, generator=torch.Generator().manual_seed(0))
QUICK = {"bits": 8, "distill_epochs": 0}


def bits_of(model):
    return [layer.input_bits for layer in model.modules() if hasattr(layer, "input_bits")]


@torch.no_grad()
def test_the_verdict_is_of_the_model_with_8_bit_inputs():
    model, (inputs, unseen) = mlp(64, 64, 32).eval(), torch.randn(2, 200, 64)
    fast, exact = (
        wlra.compress(model, inputs, held_out=unseen, exact_inputs=flag, **QUICK)
        for flag in (False, True)
    )
    assert (bits_of(fast.model), bits_of(exact.model)) == ([8, 8], [24, 24])
    assert "8 bits in 2" in str(fast.report) and "Inputs of" not in str(exact.report)
    errors = [(each.model(unseen) - model(unseen)).norm() for each in (fast, exact)]
    ratio = fast.report.output_change / exact.report.output_change
    assert ratio == pytest.approx(float(errors[0] / errors[1]), rel=0.1) and ratio > 1.2


@torch.no_grad()
def test_only_a_layer_that_needs_more_bits_gets_them():
    model, inputs = mlp(64, 64, 32).eval(), torch.randn(400, 64)
    # The layer takes differences of features that all share one large term.
    model.fc1.weight -= model.fc1.weight.mean(1, keepdim=True)
    inputs += 40 * torch.randn(400, 1)
    small = wlra.compress(model, inputs, **QUICK).model
    assert bits_of(small) == [16, 8]
    assert_near(small(inputs), model(inputs), 0.03)


@pytest.mark.parametrize("data", ["few", "statistics"])
def test_without_enough_real_inputs_all_stay_exact(data):
    model, inputs = mlp().eval(), torch.randn(100, 24)
    data = inputs[:3] if data == "few" else wlra.calibrate(model, inputs)
    assert set(bits_of(wlra.compress(model, data, bits=4, held_out=False).model)) == {24}


@pytest.mark.parametrize(
    ("end", "last"),
    [
        (lambda y: y.mean((2, 3)), True),
        (lambda y: y.view(len(y), -1), False),
        (lambda y: y, False),
    ],
)
@torch.no_grad()
def test_channels_are_last_unless_the_model_or_its_caller_could_tell(end, last):
    model = Wired(lambda m, x: end(m.conv(x)), conv=nn.Conv2d(3, 16, 3)).eval()
    small = wlra.compress(model, IMAGES, bits=4, distill_epochs=0).model
    assert (small.conv.input_bits, small.conv.channels_last) == (8, last)
    assert small(IMAGES).is_contiguous() and small.conv(IMAGES).is_contiguous() != last


@pytest.mark.parametrize(
    "size", [{"shrink": 8}, {"bits": 4}, {"bits": 4, "rank": 20}, {"shrink": 8, "entropy": True}]
)
def test_features_in_unlike_units_lose_no_more_than_standardized_ones(size, tmp_path):
    model, (inputs, unseen) = mlp(70, 90, 8).eval(), torch.randn(2, 600, 70)
    raw, units = copy.deepcopy(model), (3 * torch.randn(70)).exp()
    raw.fc1.weight.data /= units
    plain, small = (
        wlra.compress(*each, held_out=False, distill_epochs=0, **size).model
        for each in ((model, inputs), (raw, inputs * units))
    )
    wlra.save(small, tmp_path)
    loaded = wlra.load(tmp_path, mlp(70, 90, 8))
    with torch.no_grad():
        found, expected = loaded(unseen * units), model(unseen)
        assert torch.equal(found, small(unseen * units)) and loaded.fc1.input_bits == 8
        assert (found - expected).norm() < 1.3 * (plain(unseen) - expected).norm()
    # Latent weights round to the same matrix, and so does what they are packed to.
    before = loaded.fc1.to_dense() * units
    wlra.make_trainable(loaded)
    assert_near(loaded.fc1.to_dense() * units, before, 1e-2)
    wlra.make_trainable(loaded, False)
    assert_near(loaded.fc1.to_dense() * units, before, 1e-2)
