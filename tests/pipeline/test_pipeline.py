"""One set of checks for every method of `compress`, then its arguments."""

import json
import random

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import wlra_compress as wlra
from tests.models import assert_near, batched, examples, layer_report, mlp, snapshot, trained_mlp
from wlra_compress.calibration import Calibration
from wlra_compress.pipeline.solving.methods import METHODS


def numbers(model):
    return sum(tensor.numel() for tensor in model.state_dict().values())


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    @pytest.mark.parametrize("bias", [True, False])
    @pytest.mark.parametrize("keep", [0.15, 0.4, 0.9])
    def test_keep_is_met_and_the_report_is_true(self, method, bias, keep):
        model = mlp(bias=bias)
        before = snapshot(model)
        result = wlra.compress(model, batched(*examples()), keep=keep, method=method)
        report, weights = result.report, 24 * 32 + 32 * 28
        assert snapshot(model) == before
        assert set(model.parameters()).isdisjoint(result.model.parameters())
        assert report.parameters_before == numbers(model)
        assert report.parameters_after == numbers(result.model)
        assert report.kept == (weights - numbers(model) + numbers(result.model)) / weights
        assert keep - 0.07 < report.kept <= keep
        assert json.loads(json.dumps(report.to_dict())) == report.to_dict()

    def test_max_parameters_and_multiples(self, method):
        data = batched(*examples())
        result = wlra.compress(mlp(), data, max_parameters=1100, multiple=4, method=method)
        assert 1100 - 4 * 60 < numbers(result.model) <= 1100
        assert result.model.fc1.rank % 4 == result.model.fc2.rank % 4 == 0

    def test_layers_of_low_rank_are_recovered(self, method):
        model, (inputs, labels) = mlp(), examples()
        for layer in (model.fc1, model.fc2):
            layer.weight.data = layer.weight[:, :3].detach() @ layer.weight[:3].detach()
        small = wlra.compress(model, batched(inputs, labels), rank=5, method=method).model
        assert_near(small(inputs), model(inputs), 1e-4)

    def test_the_seed_decides_and_global_state_stays(self, method):
        model, loader = mlp(), DataLoader(TensorDataset(*examples()), 16, shuffle=True)
        state = torch.get_rng_state(), random.getstate()
        first = wlra.compress(model, loader, rank=4, method=method).model
        assert torch.equal(torch.get_rng_state(), state[0])
        assert random.getstate() == state[1]
        torch.manual_seed(5)
        second = wlra.compress(model, loader, rank=4, method=method).model
        torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)

    def test_a_one_shot_generator_works(self, method):
        model, data = mlp(), batched(*examples())
        reports = [
            wlra.compress(model, d, keep=0.4, method=method).report for d in (data, iter(data))
        ]
        assert reports[0] == reports[1]

    @pytest.mark.parametrize(
        "case", ["one example", "dead", "constant", "zero inputs", "zero layer"]
    )
    def test_degenerate_statistics_give_finite_factors(self, method, case):
        model, (inputs, labels) = mlp(), examples(1 if case == "one example" else 40)
        if case == "dead":
            model.fc1.bias.data.fill_(-1e4)
        if case == "zero layer":
            model.fc2.weight.data.zero_()
        fed = {"constant": inputs * 0 + 3, "zero inputs": inputs * 0}.get(case, inputs)
        result = wlra.compress(model, batched(fed, labels), rank=4, method=method)
        assert (result.model.fc1.rank, result.model.fc2.rank) == (4, 4)
        assert result.model(inputs).isfinite().all()
        assert 0 <= result.report.error <= 1

    @pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
    def test_new_layers_take_the_dtype_mode_and_freezing_of_the_old(self, method, dtype):
        model, (inputs, labels) = mlp().to(dtype), examples()
        model.fc1.requires_grad_(False).eval()
        small = wlra.compress(model, batched(inputs.to(dtype), labels), rank=4, method=method).model
        assert {tensor.dtype for tensor in small.state_dict().values()} == {dtype}
        for layer, free in ((small.fc1, False), (small.fc2, True)):
            assert {layer.training, *(p.requires_grad for p in layer.parameters())} == {free}

    @pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
    def test_the_result_trains_whatever_mode_made_it(self, method, mode):
        model, data = mlp(), batched(*examples())
        with mode():
            small = wlra.compress(model, data, rank=4, method=method).model
        small(data[0][0]).sum().backward()
        assert small.fc1.right.grad.dtype == torch.float32

    def test_a_compressed_model_shrinks_again(self, method):
        data = batched(*examples())
        first = wlra.compress(mlp(), data, rank=6, method="svd_w").model
        result = wlra.compress(first, data, rank={"fc1": 2, "fc2": 9}, method=method)
        assert (result.model.fc1.rank, result.model.fc2.rank) == (2, 6)
        assert layer_report(result, "fc2").note == "rank 9 would be no smaller"

    def test_data_of_the_wrong_width_chains_the_cause(self, method):
        model = mlp()
        before = snapshot(model)
        with pytest.raises(wlra.Error, match=r"shape \(32, 25\)") as caught:
            wlra.compress(model, batched(*examples(width=25)), rank=4, method=method, inplace=True)
        assert isinstance(caught.value.__cause__, RuntimeError)
        assert snapshot(model) == before

    def test_an_interruption_at_any_layer_call_changes_nothing(self, method, monkeypatch):
        model, data, forward = mlp(), batched(*examples(), 50), nn.Linear.forward
        before, calls, limit = snapshot(model), [], None

        def interrupting(layer, x):
            calls.append(layer)
            if len(calls) == limit:
                raise KeyboardInterrupt
            return forward(layer, x)

        monkeypatch.setattr(nn.Linear, "forward", interrupting)
        wlra.compress(model, data, rank=4, method=method)
        for limit in range(1, len(calls) + 1):  # noqa: B007
            calls.clear()
            with pytest.raises(KeyboardInterrupt):
                wlra.compress(model, data, rank=4, method=method, inplace=True)
            assert snapshot(model) == before

    @pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
    @pytest.mark.parametrize("device", [None, "cpu"])
    def test_cuda_agrees_with_the_cpu(self, method, device):
        model, data = trained_mlp()
        expected = wlra.compress(model, data, rank=4, method=method).model(data[0][0])
        small = wlra.compress(model.cuda(), data, rank=4, method=method, device=device).model
        assert_near(small(data[0][0].cuda()).cpu(), expected, 1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"held_out": False}, "With no size"),
        ({"rank": 2, "keep": 0.5}, "rank and keep"),
        ({"keep": 25}, r"keep=0\.25"),
        ({"keep": float("nan")}, "keep=nan"),
        ({"keep": 0.001}, r"keep=0\.0698 or more"),
        ({"max_parameters": 10}, "max_parameters=292 or more"),
        ({"rank": 0}, "rank=0"),
        ({"rank": 0.5}, "whole number"),
        ({"rank": {}}, "rank={}"),
        ({"rank": {"fc9": 2}}, "'fc9' matches no layer"),
        ({"rank": 3, "multiple": 2}, "no multiple"),
        ({"rank": 2, "method": "kfak"}, "Did you mean 'kfac'"),
        ({"rank": 2, "targets": "conv*"}, "matches no layer"),
        ({"rank": 2, "targets": "re:("}, "no regular expression"),
        ({"rank": 2, "targets": nn.Linear}, "as text"),
        ({"rank": 2, "ignore": "*"}, "No layer is left"),
        ({"rank": 2, "weight_rank": 2}, "method='svd_w'"),
        ({"rank": 2, "max_memory": "lots"}, "'2GB'"),
        ({"rank": 2, "device": "gpu"}, "device='gpu'"),
        ({"rank": 2, "group": "world"}, "no process group"),
        ({"rank": 2, "seed": None}, "seed=None"),
        ({"max_drop": 0.01}, "validation"),
        ({"max_drop": 0.01, "validation": [], "metric": "f1"}, "metric='f1'"),
        ({"rank": 2, "data": None}, "needs data"),
        ({"rank": 2, "data": []}, "no batches"),
        ({"rank": 2, "data": "mnist"}, "DataLoader"),
        ({"rank": 2, "data": [(1, 2, 3)]}, "3 parts"),
        ({"rank": 2, "data": ["some text"]}, "no input tensor"),
        ({"rank": 2, "model": nn.Linear(24, 4)}, "Sequential"),
        ({"rank": 2, "model": nn.ReLU()}, "no layer to compress"),
        ({"rank": 2, "model": {}}, "torch.nn.Module"),
    ],
)
def test_refusals_come_before_calibration(options, message, monkeypatch):
    monkeypatch.setattr(Calibration, "gather", None)
    with pytest.raises(wlra.Error, match=message):
        wlra.compress(**{"model": mlp(), "data": batched(*examples())} | options)


def test_labels_that_are_missing_or_do_not_fit():
    inputs, labels = examples()
    with pytest.raises(wlra.Error, match="no labels"):
        wlra.compress(mlp(), inputs, rank=2, method="kfac")
    with pytest.raises(wlra.Error, match="Number classes from 0"):
        wlra.compress(mlp(), (inputs, labels + 1), rank=2, method="kfac")


def test_statistics_and_weights_that_do_not_fit():
    model, stats = mlp(), wlra.calibrate(mlp(), batched(*examples()), method="svd_w")
    with pytest.raises(wlra.Error, match="method='svd_w'"):
        wlra.compress(model, stats, rank=2)
    with pytest.raises(wlra.Error, match="'fc1' is"):
        wlra.compress(mlp(24, 9, 4), stats, rank=2, method="svd_w")
    model.fc2.weight.data[0, 0] = torch.nan
    with pytest.raises(wlra.Error, match="'fc2' has NaN"):
        wlra.compress(model, stats, rank=2, method="svd_w")


@pytest.mark.parametrize("metric", ["accuracy", lambda m, d: wlra.evaluate(m, d).accuracy])
def test_max_drop_finds_a_small_model_from_one_calibration(metric, monkeypatch):
    (model, data), passes, gather = trained_mlp(), [], Calibration.gather
    monkeypatch.setattr(Calibration, "gather", lambda *args: passes.append(1) or gather(*args))
    result = wlra.compress(
        model,
        data[:2],
        max_drop=0.03,
        validation=iter(data[2:]),
        metric=metric,
        minimize="parameters",
    )
    assert len(passes) == 1
    smaller = wlra.compress(model, data[:2], keep=result.report.kept * 0.95).model
    dense, found, less = (
        wlra.evaluate(m, data[2:]).accuracy for m in (model, result.model, smaller)
    )
    assert dense - found == pytest.approx(result.report.drop)
    assert dense - found <= 0.03 < dense - less


def test_a_compressor_refuses_a_model_that_it_has_changed():
    compressor = wlra.Compressor(mlp(), examples()[0])
    assert compressor.compress(rank=5).model.fc1.rank == 5
    assert compressor.compress(rank=3, inplace=True).model.fc1.rank == 3
    with pytest.raises(wlra.Error, match="new Compressor"):
        compressor.compress(rank=2)
