from collections import OrderedDict
from dataclasses import replace

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, examples, mlp, snapshot
from wlra_compress.pipeline.latency import Latency
from wlra_compress.progress import Steps, track


def test_multiply_adds_count_every_position():
    model = nn.Sequential(nn.Conv2d(3, 16, 3), nn.Flatten(), nn.Linear(16 * 25, 2))
    report = wlra.compress(model, torch.randn(8, 3, 7, 7), rank=2).report
    assert report.multiply_adds_before == 25 * 27 * 16 + 800
    assert report.multiply_adds_after == 25 * 2 * (27 + 16) + 800


def test_the_table_shows_each_layer_on_one_line_whatever_its_name():
    model = mlp()
    model.add_module("{odd}\n\x1b[2J", nn.Linear(4, 4))
    lines = str(wlra.compress(model, rank=2, method="svd").report).splitlines()
    assert lines[5].split()[:8] == ["fc1", "32", "x", "24", "2", "800", "->", "144"]
    assert lines[8].startswith(r"{odd}\n\x1b[2J")
    assert r"Layer {odd}\n\x1b[2J: the output layer" in lines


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


def test_a_report_begins_with_the_verdict_folds_blocks_and_fits_a_terminal():
    def block():
        inner = nn.Sequential(OrderedDict(fc1=nn.Linear(24, 24), fc2=nn.Linear(24, 24)))
        return nn.Sequential(OrderedDict({"a_long_name_" * 6: inner}))

    model = nn.Sequential(*(block() for _ in range(8)))
    report = wlra.compress(
        model, torch.randn(16, 24), bits=8, distill_epochs=0, held_out=False
    ).report
    lines = str(report).splitlines()
    assert lines[0] == "Not checked"
    assert lines[1].startswith(f"Size: {report.shrink:.2f}x fewer bytes")
    assert max(map(len, lines)) <= 100
    rows = [line for line in lines if " 24 x 24 " in line]
    assert [row.split()[0][-4:] for row in rows] == [".fc1", ".fc2"]
    assert f"{sum(layer.bytes_after for layer in report.layers[::2]):,} " in rows[0]
    assert len(lines) < 20


def test_a_language_models_divergence_is_that_of_its_real_tokens():
    model = Wired(lambda m, x, attention_mask: {"logits": m.net(x)}, net=mlp(24, 32, 300))
    inputs, mask = torch.randn(8, 5, 24), torch.arange(5) <= torch.randint(5, (8, 1))
    data = [{"x": 9 * inputs, "attention_mask": mask}]
    result = wlra.compress(model, data, rank=2, held_out=data)
    p, q = (m.net(9 * inputs[mask]).double().softmax(1).detach() for m in (model, result.model))
    assert result.report.divergence == pytest.approx(
        float((p * (p / q).log()).sum(1).mean()), rel=1e-3
    )


@pytest.mark.parametrize("terminal", [True, False])
def test_bars_are_drawn_on_a_terminal_alone(terminal, capsys, monkeypatch):
    monkeypatch.setattr("wlra_compress.progress._DELAY_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    with Steps({"solving": 1}, show=True) as steps, steps.doing("solving", skipped=False):
        assert list(track(range(2), "Counting", show=True)) == [0, 1]
    drawn = capsys.readouterr().err
    assert ("Counting" in drawn, "Solving" in drawn, bool(drawn)) == (terminal,) * 3
