"""Each method solves the problem that it states, checked in float64."""

import copy

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, assert_near, batched, examples, mlp, residual_net, trained_mlp
from wlra_compress.lowrank.gram import damped_root
from wlra_compress.pipeline.solving.method import GRADIENT_DAMPING, INPUT_DAMPING


def root(covariance, damping):
    """The symmetric square root, where the code under test uses Cholesky."""
    values, vectors = torch.linalg.eigh(covariance.double())
    return vectors * (values + damping * values.mean()).sqrt() @ vectors.T


def truncated(matrix, rank):
    u, s, vh = torch.linalg.svd(matrix, full_matrices=False)
    return u[:, :rank] * s[:rank] @ vh[:rank]


@pytest.mark.parametrize("method", ["svd", "fwsvd", "whiten", "kfac", "auto"])
def test_the_fit_is_the_weighted_optimum(method):
    model, data = trained_mlp()
    stats = wlra.calibrate(model, data, method="kfac" if method == "svd" else method)
    known, matrix = stats["fc1"], model.fc1.weight.double()
    left, right = torch.eye(32).double(), torch.eye(24).double()
    if method == "fwsvd":
        right = known.fisher.double().sum(0).sqrt().diag()
    elif method != "svd":
        mean = known.input_mean * (method != "auto")
        right = root(known.input_covariance + mean.outer(mean), INPUT_DAMPING.always)
    if method in ("kfac", "auto"):
        left = root(known.gradient_covariance, GRADIENT_DAMPING.always)
    weighted = left @ matrix @ right
    result = wlra.compress(model, stats, rank=3, method=method)
    fit = result.model.fc1.to_dense()
    assert_near(fit, left.inverse() @ truncated(weighted, 3) @ right.inverse(), 1e-3)
    error = (weighted - truncated(weighted, 3)).norm() / weighted.norm()
    assert result.report.layers[0].error == pytest.approx(error.item(), rel=1e-3)
    if method == "auto":
        assert_near(result.model.fc1(known.input_mean), model.fc1(known.input_mean))


@pytest.mark.parametrize("weight_rank", [1, 2])
def test_svd_w_is_algorithm_1_with_a_positive_compact_w(weight_rank):
    model, data = trained_mlp()
    result = wlra.compress(
        model, data, rank=3, method="svd_w", weight_rank=weight_rank, refit=False
    )
    layer = result.model.fc1
    w = layer.weights.to_dense().double()
    assert w.min() > 0
    assert layer.weights.num_parameters == (24 + 32) * weight_rank
    assert_near(layer.to_dense(), truncated(w * model.fc1.weight, 3) / w, 1e-3)
    assert ("not arithmetic" in str(result.report)) == (weight_rank > 1)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("weight_rank", [1, 2])
def test_the_refit_of_svd_w_keeps_its_w_and_size_and_lowers_the_error(weight_rank, bias):
    model, (inputs, labels) = mlp(bias=bias), examples(512)
    options = {"rank": 3, "method": "svd_w", "weight_rank": weight_rank}
    paper, refitted = (
        wlra.compress(model, (inputs, labels), refit=refit, **options) for refit in (False, True)
    )
    assert refitted.report.parameters_after == paper.report.parameters_after
    assert_near(refitted.model.fc2.weights.to_dense(), paper.model.fc2.weights.to_dense())
    errors = [(each.model(inputs) - model(inputs)).norm() for each in (refitted, paper)]
    assert errors[0] < 0.5 * errors[1]


def test_with_a_rank_1_w_the_refit_reaches_the_matrices_of_auto():
    model, data = trained_mlp()
    refitted, auto = (wlra.compress(model, data, rank=3, method=m).model for m in ("svd_w", "auto"))
    assert type(refitted.fc2) is wlra.ReweightedLinear
    assert_near(refitted.fc2.to_dense(), auto.fc2.to_dense(), 1e-3)


def test_svd_w_says_when_the_memory_cap_rules_out_its_refit():
    model, data = trained_mlp()
    capped = wlra.compress(model, data, rank=3, method="svd_w", max_memory=4 * 32 * 28)
    paper = wlra.compress(model, data, rank=3, method="svd_w", refit=False)
    assert torch.equal(capped.model.fc2.left, paper.model.fc2.left)
    assert "not refitted: that takes max_memory=" in capped.report.layers[0].note


def test_w_follows_the_chosen_power_of_the_fisher():
    scales = torch.linspace(1, 1.2, 24)
    model, data = mlp(24, 32, 4), [(torch.randn(50, 24).sign() * scales, examples(50)[1])]
    model.act1 = nn.Tanh()
    for power in (0.5, 1):
        small = wlra.compress(model, data, rank=3, method="svd_w", fisher_power=power).model
        columns = small.fc1.weights.columns[0]
        assert_near(columns / columns[0], scales ** (2 * power), 1e-3)


def gap(model, inputs, **options):
    small = wlra.compress(model, inputs.split(128), **options).model
    return (small(inputs) - model(inputs)).norm().item()


def test_each_refinement_keeps_more_of_the_output():
    model, inputs = residual_net(), examples(512)[0]
    steps = [{"method": "svd"}, {"method": "whiten"}, {"refit": False}, {}]
    gaps = [gap(model, inputs, rank=3, **options) for options in steps]
    assert gaps == sorted(gaps, reverse=True)


def test_a_later_layer_makes_up_for_drift_in_the_residual_stream():
    model = Wired(
        lambda m, x: m.head(m.first(x) + m.second(x.tanh())),
        first=nn.Linear(24, 24),
        second=nn.Linear(24, 24),
        head=nn.Linear(24, 4),
    )
    model.second.weight.data.zero_()
    inputs = examples(512)[0] / 10
    ranks = {"first": 1, "second": 6}
    assert gap(model, inputs, rank=ranks) < 0.3 * gap(model, inputs, rank=ranks, refit=False)


@pytest.mark.parametrize("bias", [True, False])
def test_a_layer_that_the_budget_leaves_whole_is_refitted_too(bias):
    model = Wired(
        lambda m, x: m.first(x) + m.second(x.tanh()),
        first=nn.Linear(24, 24),
        second=nn.Linear(24, 24, bias=bias),
    )
    nn.init.orthogonal_(model.second.weight, gain=30)
    inputs = torch.randn(512, 24) / 10 + 0.05
    result = wlra.compress(model, inputs, keep=0.55)
    assert (result.model.first.rank, type(result.model.second)) == (1, nn.Linear)
    assert (result.model.second.bias is not None) == bias
    assert result.report.layers[1].note.endswith("whole; refitted")
    assert gap(model, inputs, keep=0.55) < 0.3 * gap(model, inputs, keep=0.55, refit=False)


def test_damping_rises_until_cholesky_succeeds():
    indefinite = torch.tensor([[1.0, 2.0], [2.0, 1.0]])
    factor = damped_root(indefinite, 0.002)
    assert_near(factor @ factor.T, indefinite + 2 * torch.eye(2))


def test_a_memory_cap_changes_nothing():
    model, data = residual_net(), batched(*examples())
    expected = wlra.compress(model, data, keep=0.3)
    with pytest.raises(wlra.Error, match="max_memory=20832 or more"):
        wlra.compress(copy.deepcopy(model), data, keep=0.3, max_memory="20kB")
    with pytest.raises(wlra.Error, match="a few at a time"):
        wlra.calibrate(model, data, max_memory=20832)
    capped = wlra.compress(model, iter(data), keep=0.3, max_memory=20832)
    assert capped.report == expected.report
    assert torch.equal(capped.model(data[0][0]), expected.model(data[0][0]))


def test_a_coarsely_quantized_layer_does_not_shrink_its_outputs():
    model, inputs = nn.Sequential(nn.Linear(256, 64, bias=False)), torch.randn(4096, 256)
    options = {"bits": 2, "distill_epochs": 0, "held_out": False}
    found, expected = wlra.compress(model, inputs, **options).model(inputs), model(inputs)
    assert (found - expected).norm() > 0.25 * expected.norm()
    assert ((found * expected).sum() / expected.square().sum()).item() == pytest.approx(1, abs=0.02)
