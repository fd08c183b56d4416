import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import assert_near, examples, residual_net
from wlra_compress.calibration import sums
from wlra_compress.calibration.moments import FINE, Density, Sampling
from wlra_compress.layers.site import site_of
from wlra_compress.pipeline.solving import sources


def test_a_thinned_sum_is_near_the_whole_one_and_heavy_rows_stay_as_they_are():
    rows = torch.randn(20_000, 6, dtype=torch.float64)
    weights = torch.randn(20_000, dtype=torch.float64).exp()
    weights[:50], weights[50:100] = 1000, 0
    thinned = Sampling(100, FINE).thinned(weights, 6, 100, Density(2000, 1))
    assert 1950 <= thinned.count_nonzero() <= 2001
    assert torch.equal(thinned[:100], weights[:100])
    assert_near(rows.T * thinned @ rows, rows.T * weights @ rows, 0.04)


@pytest.mark.parametrize(("rows", "size"), [(500, 10), (5000, 5000)])
def test_few_rows_and_whole_examples_are_never_left_out(rows, size):
    weights = torch.rand(rows)
    assert Sampling(size, FINE).thinned(weights, 6, size, Density(1000, 1)) is weights


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Linear(5, 4), (3, 7, 5)),
        (nn.Conv1d(3, 4, 3, 2), (2, 3, 15)),
        (nn.Conv2d(3, 4, (3, 2), padding=1, dilation=2), (2, 3, 7, 6)),
        (nn.Conv2d(3, 4, 3), (3, 7, 6)),
    ],
)
def test_picked_rows_give_the_picked_outputs(layer, shape):
    site, inputs, places = site_of(layer), torch.randn(shape), torch.tensor([0, 3, 4, 11])
    rows = torch.cat(list(site.operation.input_chunks(inputs, places)))
    assert_near(
        rows @ site.matrix().T + layer.bias, site.operation.some_outputs(layer(inputs), places)
    )


def test_sampled_positions_give_nearly_the_model_that_all_give(monkeypatch):
    model, (inputs, unseen) = residual_net(), examples(128, positions=(64,))[0].split(64)

    def error():
        small = wlra.compress(model, inputs.split(16), keep=0.3).model
        return (small(unseen) - model(unseen)).norm()

    exact = error()
    monkeypatch.setattr(sums, "FINE", Density(1000, 1))
    for module in (sums, sources):
        monkeypatch.setattr(module, "ROUGH", Density(400, 1))
    assert exact != error() < 1.1 * exact
