"""`shrink=`, `max_bytes=` and `bits=`: the bytes are real, and the choices are good ones."""

import json

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import nn

import wlra_compress as wlra
from tests.models import (
    METHODS,
    TiedModel,
    Wired,
    assert_near,
    batched,
    examples,
    layer_report,
    mlp,
    residual_net,
    snapshot,
    tokens,
    trained_mlp,
)
from wlra_compress.calibration import Calibration
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.change import divergence
from wlra_compress.calibration.running.splitting import Split

QUICK = {"distill_epochs": 0}


def saved_bytes(model, folder):
    wlra.save(model, folder)
    return sum(tensor.nbytes for tensor in load_file(folder / "model.safetensors").values())


def change(small, model, inputs):
    with torch.no_grad():
        return ((small(inputs) - model(inputs)).norm() / model(inputs).norm()).item()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bias", [True, False])
def test_the_saved_tensors_meet_the_budget_and_the_report(method, bias, tmp_path):
    model, data = mlp(bias=bias), batched(*examples())
    before, compressor = snapshot(model), wlra.Compressor(model, data, method=method)
    total = saved_bytes(model, tmp_path)
    for shrink in (2, 5, 9):
        result = compressor.compress(shrink=shrink, distill_epochs=1)
        report, size = result.report, saved_bytes(result.model, tmp_path)
        assert (report.bytes_before, report.bytes_after) == (total, size)
        assert size <= total / shrink <= size + (100 if shrink > 2 else total)
        assert sum(layer.bytes_after for layer in report.layers) == size
        assert json.loads(json.dumps(report.to_dict()))["shrink"] == total / size
    assert snapshot(model) == before


@pytest.mark.parametrize(
    ("dtype", "shrink"), [(torch.bfloat16, 4), (torch.float16, 4), (torch.float64, 14)]
)
def test_shrink_is_against_the_model_as_given(dtype, shrink, tmp_path):
    model, inputs = mlp(24, 128, 128, 4).to(dtype), examples()[0].to(dtype)
    result = wlra.compress(model, inputs, shrink=shrink, distill_epochs=1)
    smaller = saved_bytes(model, tmp_path) / saved_bytes(result.model, tmp_path)
    assert shrink <= smaller < 1.025 * shrink
    assert result.model(inputs).dtype == dtype
    assert change(result.model, model, inputs) < 0.05


def test_max_bytes_takes_text_and_the_report_gives_rank_and_bits():
    result = wlra.compress(mlp(), examples()[0], max_bytes="0.5 kB", **QUICK)
    second, layer = result.report.layers[1], result.model.fc2
    assert 470 < result.report.bytes_after <= 500
    assert (second.rank, second.bits) == (layer.rank, (layer.left.grid.bits, layer.right.grid.bits))
    cells = (
        f"fc2 28 x 32 {layer.rank} {layer.bits[0]}, {layer.bits[1]} 3,696 -> {second.bytes_after}"
    )
    assert cells in " ".join(str(result.report).split())


def test_a_budget_out_of_reach_is_refused_before_calibration_with_the_least(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Calibration, "gather", None)
        with pytest.raises(wlra.Error, match=r"max_bytes=(\d+) or more") as refusal:
            wlra.compress(mlp(), examples()[0], max_bytes=100)
        least = int(str(refusal.value).rpartition("=")[2].split()[0])
        with pytest.raises(wlra.Error, match=f"The least is {least} of"):
            wlra.compress(mlp(), examples()[0], max_bytes=least - 1)
        with pytest.raises(wlra.Error, match=r"shrink=[\d.]+ or less") as refusal:
            wlra.compress(mlp(), examples()[0], shrink=500)
    most = float(str(refusal.value).rpartition("=")[2].split()[0])
    for size in ({"max_bytes": least}, {"shrink": most}):
        assert wlra.compress(mlp(), examples()[0], **size, **QUICK).report.bytes_after == least


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shrink": 0.25}, "shrink=4"),
        ({"shrink": float("inf")}, "shrink=inf"),
        ({"shrink": 4, "keep": 0.5}, "keep and shrink"),
        ({"max_bytes": "small"}, "max_bytes='small'"),
        ({"bits": 9}, "from 1 to 8"),
        ({"bits": 2.5}, "bits=2.5"),
        ({"shrink": 4, "bits": []}, "from 1 to 8"),
        ({"keep": 0.5, "bits": [2, 4]}, "byte budget"),
        ({"keep": 0.5, "factorize": False}, "byte budget"),
        ({"keep": 0.5, "distill_epochs": 1}, "finetune"),
        ({"shrink": 4, "distill_epochs": -1}, "distill_epochs=-1"),
        ({"shrink": 4, "minimize": "bytes"}, "max_drop"),
        ({"rank": 2, "bits": 4, "method": "svd_w", "weight_rank": 2}, "rank-1 W"),
        ({"shrink": 4, "distill_epochs": 1, "method": "svd", "data": None}, "needs data"),
    ],
)
def test_refusals_come_before_calibration(options, message, monkeypatch):
    monkeypatch.setattr(Calibration, "gather", None)
    with pytest.raises(wlra.Error, match=message):
        wlra.compress(**{"model": mlp(), "data": batched(*examples())} | options)


def test_rank_and_bits_together_beat_either_alone_from_one_calibration(monkeypatch):
    model, inputs, passes, gather = mlp(24, 96, 96, 4), examples(1024)[0], [], Calibration.gather
    monkeypatch.setattr(Calibration, "gather", lambda *args: passes.append(1) or gather(*args))
    compressor = wlra.Compressor(model, iter(inputs[:768].split(128)), held_out=inputs[768:])
    both, bits = (compressor.compress(shrink=13, factorize=f, **QUICK) for f in (True, False))
    assert len(passes) == 1
    rank = compressor.compress(max_parameters=both.report.bytes_after // 4 + 300)
    assert {layer.rank for layer in bits.report.layers} == {None}
    errors = [change(result.model, model, inputs[768:]) for result in (both, bits, rank)]
    assert errors[0] < 0.85 * min(errors[1:])


def test_a_generous_budget_leaves_layers_as_they_are():
    model, inputs = mlp(), examples()[0]
    assert torch.equal(wlra.compress(model, inputs, shrink=1).model(inputs), model(inputs))
    result = wlra.compress(model, inputs, shrink=1.2, **QUICK)
    assert sum(not layer.bits for layer in result.report.layers) == 2
    assert change(result.model, model, inputs) < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_bits_round_the_factors_of_the_usual_sizes(method):
    model, data = trained_mlp()
    compressor = wlra.Compressor(model, data, method=method)
    plain, rounded = compressor.compress(keep=0.4), compressor.compress(keep=0.4, bits=8, **QUICK)
    assert [layer.rank for layer in rounded.report.layers] == [r.rank for r in plain.report.layers]
    assert [layer.bits for layer in rounded.report.layers] == [(8, 8), (8, 8), ()]
    assert rounded.report.kept <= plain.report.kept
    assert change(rounded.model, plain.model, data[0][0]) < 0.05


def test_bits_alone_round_every_matrix_and_a_list_limits_a_budget():
    model, inputs = TiedModel(), tokens()
    assert {
        layer.bits for layer in wlra.compress(model, inputs, bits=5, **QUICK).report.layers
    } == {(5,)}
    report = wlra.compress(model, inputs, shrink=10, bits=[2, 8], **QUICK).report
    assert {bits for layer in report.layers for bits in layer.bits} <= {2, 8}


def test_targets_and_ignore_hold_under_a_budget():
    model, inputs = TiedModel(), tokens()
    result = wlra.compress(model, inputs, shrink=1.02, ignore="head", distill_epochs=1)
    assert layer_report(result, "table").note == "it is tied to 'head'"
    assert result.model.head.weight is result.model.table.weight
    assert torch.equal(result.model.table.weight, model.table.weight)
    result = wlra.compress(model, inputs, shrink=3, targets="head", **QUICK)
    assert [bool(layer.bits) for layer in result.report.layers] == [True, False, False, True]


@pytest.mark.parametrize("source", ["calibrate", "record", "file"])
def test_statistics_serve_a_byte_budget(source, tmp_path):
    model, inputs = TiedModel(), tokens(256)
    if source == "record":
        with wlra.record(model) as stats:
            for batch in inputs.split(16):
                logits = model(batch)
                sampled = torch.distributions.Categorical(logits=logits).sample()
                F.cross_entropy(logits.mT, sampled).backward()
    else:
        stats = wlra.calibrate(model, inputs)
    if source == "file":
        stats.save(tmp_path / "stats")
        stats = wlra.Statistics.load(tmp_path / "stats").to("cpu")
    assert list(stats) == ["up", "down"]
    result, blind = (
        wlra.compress(model, stats, shrink=10),
        wlra.compress(model, shrink=10, method="svd"),
    )
    assert "plain weights" not in str(result.report)
    with torch.no_grad():
        p = model(inputs).softmax(-1).mT
        losses = [
            F.kl_div(r.model(inputs).mT.log_softmax(1), p, reduction="sum") for r in (result, blind)
        ]
    assert losses[0] < 0.8 * losses[1]


def test_layers_without_statistics_are_rounded_by_their_weights_and_named():
    model = Wired(lambda m, x: m.net(x), net=mlp(), spare=nn.Linear(60, 60))
    result = wlra.compress(model, examples()[0], shrink=6, **QUICK)
    assert result.report.shrink >= 6
    assert "plain weights: no batch reaches it" in layer_report(result, "spare").note
    assert_near(result.model.spare.weight, model.spare.weight, 0.2)


def test_a_memory_cap_changes_nothing():
    model, inputs = TiedModel(), tokens()
    expected = wlra.compress(model, inputs, shrink=8, distill_epochs=1)
    capped = wlra.compress(model, iter([inputs]), shrink=8, distill_epochs=1, max_memory=35_000)
    assert capped.report == expected.report
    assert torch.equal(capped.model(inputs), expected.model(inputs))


@pytest.mark.parametrize("size", [{}, {"minimize": "parameters", "bits": 4}])
def test_max_drop_searches_over_rounded_models(size):
    model, data = trained_mlp()
    search = {"max_drop": 0.03, "validation": data[2:]}
    result = wlra.compress(model, data[:2], **search, **size, **QUICK)
    dense, found = (wlra.evaluate(m, data[2:]).accuracy for m in (model, result.model))
    assert dense - found == pytest.approx(result.report.drop) and dense - found <= 0.03
    assert (
        result.report.bytes_after
        < 0.7 * wlra.compress(model, data[:2], **search, minimize="parameters").report.bytes_after
    )


@pytest.mark.parametrize("case", ["one example", "dead", "constant", "zero inputs", "zero layer"])
def test_degenerate_statistics_give_a_finite_model(case):
    model, inputs = mlp(), examples(1 if case == "one example" else 40)[0]
    if case == "dead":
        model.fc1.bias.data.fill_(-1e4)
    if case == "zero layer":
        model.fc2.weight.data.zero_()
    fed = {"constant": inputs * 0 + 3, "zero inputs": inputs * 0}.get(case, inputs)
    result = wlra.compress(model, fed, shrink=8, distill_epochs=2)
    assert result.report.shrink >= 8
    assert result.model(inputs).isfinite().all()


@pytest.mark.parametrize(
    "mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")]
)
def test_distilling_works_in_any_mode_and_leaves_no_trace(mode):
    model, inputs = residual_net(1).train(), examples(256)[0]
    model[0].up.requires_grad_(False)
    before, state = snapshot(model), torch.get_rng_state()
    with mode():
        plain = wlra.compress(model, inputs, shrink=16, **QUICK).model.eval()
        result = wlra.compress(model, inputs, shrink=16)
    assert snapshot(model) == before
    assert torch.equal(torch.get_rng_state(), state)
    assert "took the divergence" in str(result.report)
    assert all(module.training for module in result.model.modules())
    frozen = {name for name, p in result.model.named_parameters() if not p.requires_grad}
    assert frozen == {
        name for name, _ in result.model.named_parameters() if name.startswith("0.up")
    }
    assert all(p.grad is None for p in result.model.parameters())
    taught, batch = model.eval()(inputs), Batch((inputs,), {})
    after, before = (
        divergence(m(inputs), taught, batch, True) for m in (result.model.eval(), plain)
    )
    assert after < before
    if mode is torch.no_grad:
        (part,) = Split.of([256], by_example=True, one_in=4).part([batch], held_out=True)
        held = part.inputs
        judged = divergence(
            wlra.for_inference(result.model, tolerance=0)(held),
            model(held),
            Batch((held,), {}),
            True,
        )
        assert judged.item() == pytest.approx(float(result.report.distilled.split()[-1]), rel=0.03)


def test_a_packed_model_shrinks_again_in_place_with_its_optimizer():
    model, inputs = TiedModel(), tokens()
    optimizer = torch.optim.SGD(model.parameters())
    for shrink in (4, 2):
        result = wlra.compress(
            model, inputs, shrink=shrink, inplace=True, optimizer=optimizer, **QUICK
        )
        assert result.model is model and result.report.shrink >= shrink
        assert list(map(id, optimizer.param_groups[0]["params"])) == list(
            map(id, model.parameters())
        )
    assert model.head.reference is model.table.reference


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_rounds_about_as_well_as_the_cpu():
    model, inputs = TiedModel(), tokens()
    expected = change(wlra.compress(model, inputs, shrink=8).model, model, inputs)
    small = wlra.compress(model.cuda(), inputs, shrink=8).model
    assert change(small, model, inputs.cuda()) < 1.5 * expected
