from dataclasses import replace

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import examples, mlp, snapshot
from wlra_compress.runtime.latency import Latency


def test_multiply_adds_count_every_position():
    model = nn.Sequential(nn.Conv2d(3, 16, 3), nn.Flatten(), nn.Linear(16 * 25, 2))
    report = wlra.compress(model, torch.randn(8, 3, 7, 7), rank=2).report
    assert report.multiply_adds_before == 25 * 27 * 16 + 800
    assert report.multiply_adds_after == 25 * 2 * (27 + 16) + 800


def test_the_table_shows_each_layer_on_one_line_whatever_its_name():
    model = mlp()
    model.add_module("{odd}\n\x1b[2J", nn.Linear(4, 4))
    lines = str(wlra.compress(model, rank=2, method="svd").report).splitlines()
    assert lines[2].split()[:8] == ["fc1", "32", "x", "24", "2", "800", "->", "144"]
    assert lines[5].startswith(r"{odd}\n\x1b[2J")
    assert lines[5].endswith("the output layer")


def test_timing_covers_the_model_and_each_new_layer():
    model, inputs = mlp(), examples()[0]
    result, before = wlra.compress(model, inputs, rank=2), snapshot(model)
    report = result.report.timed(model, result.model, inputs)
    assert list(report.latency.layers) == ["fc1", "fc2"]
    assert "Latency" in str(report)
    assert snapshot(model) == before
    with pytest.raises(wlra.Error, match="two models"):
        report.timed(model, model, inputs)


def test_a_layer_that_is_smaller_but_not_faster_gets_a_warning():
    report = wlra.compress(mlp(), rank=2, method="svd").report
    assert report.warnings == []
    timed = replace(report, latency=Latency(3, 3, {"fc1": (1, 2), "fc2": (2, 1)}))
    assert timed.warnings == ["Layer 'fc1' is smaller but not faster: it takes 2.00x the time."]
