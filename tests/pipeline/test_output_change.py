"""The change in output, the examples that it is measured on, and what few samples do."""

import warnings
from itertools import repeat

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, assert_near, examples, layer_report, mlp, planted
from wlra_compress.calibration import Calibration
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.distributed import Communicator
from wlra_compress.options import GatherOptions
from wlra_compress.pipeline import steps
from wlra_compress.pipeline.holdout import set_aside


def change(small, model, inputs):
    """That of the output which changes most, over its standard deviation."""
    with torch.no_grad():
        found, wanted = small(inputs).double(), model(inputs).double()
    return float(((found - wanted).square().mean(0) / wanted.var(0)).max().sqrt())


def by_norm(small, model, inputs):
    with torch.no_grad():
        return float((small(inputs) - model(inputs)).norm() / model(inputs).norm())


@pytest.fixture
def large(monkeypatch):
    """Take every model for one that is too large to compress twice."""
    monkeypatch.setattr("wlra_compress.pipeline.holdout.CHEAP_MULTIPLY_ADDS", 0)


def test_the_figure_is_the_relative_change_on_the_given_inputs():
    model, (inputs, _), new = mlp(), examples(200), torch.randn(50, 24)
    for data in (inputs, wlra.calibrate(model, inputs)):
        result = wlra.compress(model, data, rank=2, held_out=new.split(20))
        report, same = result.report, result.model(new).argmax(1) == model(new).argmax(1)
        assert report.output_change == pytest.approx(change(result.model, model, new), rel=1e-4)
        assert (report.held_out, report.agreement) == (50, pytest.approx(same.float().mean()))
        assert f"changes by {report.output_change:.1%}" in str(report).splitlines()[0]
        assert report.to_dict()["output_change"] == report.output_change


def test_offsets_padding_and_masks_of_logits_do_not_count():
    def scores(m, x, attention_mask):
        logits = (m.net(x) - 100).masked_fill(torch.arange(4) == 3, -torch.inf)
        return {"logits": logits}

    model, inputs = Wired(scores, net=mlp()), examples(40, positions=(5,))[0]
    mask = torch.arange(5) <= torch.randint(5, (40, 1))
    data = [{"x": inputs, "attention_mask": mask}]
    result = wlra.compress(model, data, rank=2, held_out=data)

    def centred(model):
        return lambda x: (scores := model.net(x)[:, :3]) - scores.mean(1, keepdim=True)

    found, wanted = (centred(each)(inputs[mask]).detach() for each in (result.model, model))
    expected = float(((found - wanted).square().mean() / wanted.var(0).mean()).sqrt())
    assert result.report.output_change == pytest.approx(expected, rel=1e-2)


def test_held_out_examples_do_not_calibrate_a_large_model(large):
    model, inputs = mlp(), examples(64)[0]
    held = torch.arange(64) % 8 == 4 + torch.arange(64) // 32
    result = wlra.compress(model, inputs.split(16), rank=3)
    alone = wlra.compress(model, inputs[~held], rank=3, held_out=inputs[held])
    assert_near(result.model(inputs), alone.model(inputs), 1e-3)
    assert result.report.output_change == pytest.approx(alone.report.output_change, rel=1e-2)


def test_a_small_model_is_then_made_from_all_the_data():
    model, inputs = mlp(), examples(64)[0]
    measured, plain = (wlra.compress(model, inputs, rank=3, held_out=h) for h in (None, False))
    assert torch.equal(measured.model(inputs), plain.model(inputs))
    assert (measured.report.held_out, plain.report.output_change) == (16, None)


def test_examples_that_interact_are_held_out_as_whole_batches(large):
    model, inputs = Wired(lambda m, x: m.net(x - x.mean(0)), net=mlp()), examples(96)[0]
    assert wlra.compress(model, inputs.split(32), rank=3).report.held_out == 32
    assert "Not checked, as no part" in str(wlra.compress(model, inputs, rank=3).report)


def test_a_search_measures_on_its_validation_data():
    model, (inputs, labels) = mlp(), examples(200)
    validation = inputs[150:], labels[150:]
    result = wlra.compress(model, inputs[:150], max_drop=0.1, validation=validation)
    assert result.report.held_out == 50
    after = wlra.evaluate(result.model, validation).accuracy
    assert f"-> {after:.1%}" in str(result.report).splitlines()[0]


def test_only_a_large_change_warns():
    model, inputs = mlp(24, 64, 64, 16, bias=False), torch.randn(300, 24)
    with pytest.warns(wlra.OutputChangeWarning, match="of its spread") as caught:
        report = wlra.compress(model, inputs, rank=1).report
    assert caught[0].filename == __file__
    assert report.warnings == [str(caught[0].message)]
    with warnings.catch_warnings(action="error"):
        assert wlra.compress(model, inputs, bits=8).report.warnings == []


@pytest.mark.parametrize("method", ["auto", "whiten"])
@pytest.mark.parametrize("seed", range(3))
def test_four_examples_give_an_honest_report_and_about_the_plain_fit(method, seed):
    torch.manual_seed(seed)
    model, inputs, new = mlp(48, 64, 64, 8), torch.randn(4, 48), torch.randn(500, 48)
    result = wlra.compress(model, inputs, rank=10, method=method)
    assert result.report.harmed is None
    assert by_norm(result.model, model, new) < 1.15 * by_norm(
        wlra.compress(model, rank=10, method="svd").model, model, new
    )
    assert result.report.error > 0.3
    assert "too few rows" in layer_report(result, "fc1").note
    assert "Few samples: 2 layers" in str(result.report)


@pytest.mark.parametrize("size", [{"keep": 0.4}, {"shrink": 4}])
def test_an_expert_that_saw_one_row_keeps_its_rank(size):
    def route(m, x):
        rare = x[:, 0] > 9
        return m.head(m.common(x).index_put((rare,), m.rare(x[rare])))

    layers = {name: nn.Linear(32, 32) for name in ("common", "rare")}
    model = planted(Wired(route, **layers, head=nn.Linear(32, 3)))
    inputs, new = torch.randn(400, 32), torch.randn(50, 32)
    inputs[300, 0] = new[:, 0] = 10
    result = wlra.compress(model, inputs, **size)
    assert [layer.few_rows for layer in result.report.layers[:2]] == [None, 1]
    assert by_norm(result.model, model, new) < 0.1


def test_the_effective_rows_are_kishs_and_survive_a_file(tmp_path):
    weights = torch.rand(90).double() ** 3
    model = Wired(lambda m, x: m.net(x[:, 1:]) * x[:, :1], net=nn.Linear(8, 1)).double()
    inputs = torch.cat([weights[:, None], torch.randn(90, 8)], 1)
    wlra.calibrate(model, inputs.split(40), targets="net").save(tmp_path / "file")
    rows = wlra.Statistics.load(tmp_path / "file")["net"].rows
    assert rows == pytest.approx(float(weights.sum() ** 2 / weights.square().sum()))


def test_plain_svd_looks_at_the_start_of_an_endless_stream():
    compressor = wlra.Compressor(mlp(), repeat(examples(250)[0]), method="svd")
    assert [compressor.compress(rank=rank).report.held_out for rank in (2, 3)] == [1000, 1000]


def test_an_output_whose_shape_follows_the_weights_is_not_measured():
    model = Wired(lambda m, x: (scores := m.net(x))[scores > scores.mean() + 0.05][None], net=mlp())
    result = wlra.compress(model, examples(256)[0], rank=1, method="svd")
    assert "fixed shape" in result.report.unmeasured


def test_the_report_says_when_one_of_several_outputs_is_left_out():
    model = Wired(lambda m, x: (y := m.net(x), y[y > y.mean() + 0.05][None]), net=mlp())
    report = wlra.compress(model, examples(256)[0], rank=1, method="svd").report
    assert report.output_change > 0
    assert "leaves out the outputs whose shape changed" in str(report)
    assert not wlra.compress(mlp(), examples(256)[0], rank=1, method="svd").report.notes


def test_a_small_model_is_judged_on_further_folds_only_while_they_can_tell(monkeypatch):
    plans, allocate = [], steps.allocate
    monkeypatch.setattr(steps, "allocate", lambda *args: plans.append(1) or allocate(*args))
    model = planted(mlp(24, 32, 1))
    for count, solves, held_out, harmed in (
        (12, 2, 3, None),
        (80, 3, 40, False),
        (160, 2, 40, False),
    ):
        plans.clear()
        report = wlra.compress(model, torch.randn(count, 24), bits=8, distill_epochs=0).report
        assert (len(plans), report.held_out, report.harmed) == (solves, held_out, harmed)


@pytest.mark.parametrize(
    ("count", "held_out"), [(16, 2), (40, 8), (400, 50), (1000, 250), (16_000, 1000)]
)
def test_a_large_model_holds_out_more_where_that_gives_a_verdict(large, count, held_out):
    assert (
        wlra.compress(mlp(), torch.randn(count, 24), rank=3, batch_size=4000).report.held_out
        == held_out
    )


def test_shares_that_are_set_aside_in_turn_have_no_example_in_common():
    reader = SeededRunOptions().reader(torch.arange(200.0)[:, None].split(32), nn.Linear(1, 2))
    rest = Calibration(reader, GatherOptions(), SeededRunOptions(), Communicator(False))
    shares = []
    for one_in in (None, 4, 4):
        rest, share = set_aside(rest, one_in)
        shares.append(share)
    parts = [torch.cat([batch.inputs for batch in share]) for share in (*shares, rest)]
    assert [len(part) for part in parts] == pytest.approx([25, 44, 33, 98], abs=1)
    assert sorted(torch.cat(parts).flatten().tolist()) == list(range(200))
