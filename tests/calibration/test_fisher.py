"""The diagonal Fisher equals the float64 one that examples give one at a time."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import wlra_compress as wlra
from tests.models import Wired, assert_near, batched, examples, fisher_one_at_a_time, mlp
from wlra_compress.calibration import merging


def check(model, inputs, targets, oracle=F.cross_entropy, size=7, reference=None, **options):
    def losses(twin):
        for x, y in zip(inputs.double().split(1), targets.split(1), strict=True):
            yield oracle(twin(x), y.double() if y.is_floating_point() else y)

    expected = fisher_one_at_a_time(reference or model, losses)
    stats = wlra.calibrate(model, batched(inputs, targets, size), method="svd_w", **options)
    assert set(stats) == set(expected)
    for name in stats:
        assert_near(stats[name].fisher, expected[name])


def token_loss(output, target):
    return F.cross_entropy(output.mT, target)


@pytest.mark.parametrize("size", [1, 7, 64])
@pytest.mark.parametrize("activations", [0, 2500, 2**20])
def test_batch_size_a_short_last_batch_and_merging_change_nothing(size, activations, monkeypatch):
    monkeypatch.setattr(merging, "_ACTIVATIONS", activations)
    check(mlp(), *examples(30), size=size)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": F.cross_entropy},
        {"loss": nn.CrossEntropyLoss(reduction="sum")},
        {"loss": nn.CrossEntropyLoss(reduction="none")},
        {"loss": partial(F.cross_entropy, reduction="sum")},
        {"loss": lambda o, t: F.cross_entropy(o, t) * len(t), "reduction": "sum"},
    ],
)
def test_any_reduction_gives_the_same_fisher(options):
    check(mlp(), *examples(30), **options)


def test_float_targets_get_squared_error():
    check(mlp(), examples(30)[0], torch.randn(30, 4), oracle=F.mse_loss)


def test_one_logit_gets_binary_cross_entropy():
    def oracle(output, target):
        return F.binary_cross_entropy_with_logits(output[:, 0], target.double())

    check(mlp(24, 16, 1), *examples(30, classes=2), oracle=oracle)


@pytest.mark.parametrize("positions", [(), (5,)])
def test_in_place_activations(positions):
    inputs, labels = examples(20, positions=positions)
    check(mlp(inplace=True), inputs, labels, token_loss if positions else F.cross_entropy)


def test_an_input_that_the_model_overwrites():
    layers = {"a": nn.Linear(24, 24), "b": nn.Linear(24, 4)}

    def overwriting(m, x):
        x = x.clone()
        x += m.a(x)
        return m.b(x)

    reference = Wired(lambda m, x: m.b(x + m.a(x)), **layers)
    check(Wired(overwriting, **layers), *examples(20), reference=reference)


@pytest.mark.parametrize("loss", [None, token_loss])
def test_a_mean_over_tokens_with_ignored_labels(loss):
    inputs, labels = examples(20, positions=(6,))
    labels[torch.arange(6) > torch.randint(6, (20, 1))] = -100
    check(mlp(), inputs, labels, token_loss, loss=loss)


def test_examples_with_an_ignored_label_count_for_nothing():
    model, (inputs, labels) = mlp(), examples(30)
    expected = wlra.calibrate(model, batched(inputs[10:], labels[10:]), method="svd_w")
    labels[:10] = -100
    stats = wlra.calibrate(model, batched(inputs, labels, 7), method="svd_w")
    assert stats.examples == 20
    assert_near(stats["fc1"].fisher, expected["fc1"].fisher)


def test_a_layer_called_twice_under_two_names():
    shared = nn.Linear(24, 24)
    check(nn.Sequential(shared, nn.Tanh(), shared, nn.Tanh(), nn.Linear(24, 4)), *examples(20))


@pytest.mark.parametrize(
    "wiring",
    [
        lambda m, x: m.b(m.a(x.transpose(0, 1)).tanh().mean(0)),
        lambda m, x: m.b(m.a(x.flatten(0, 1)).tanh().unflatten(0, x.shape[:2]).mean(1)),
        lambda m, x: m.b(m.a(x.transpose(0, 1).flatten(0, 1)).tanh().view(5, len(x), -1).mean(0)),
    ],
    ids=["sequence first", "flattened", "flattened sequence first"],
)
@pytest.mark.parametrize("size", [5, 7])
def test_the_axis_of_examples_is_found(wiring, size):
    model = Wired(wiring, a=nn.Linear(24, 8), b=nn.Linear(8, 4))
    check(model, examples(20, positions=(5,))[0], examples(20)[1], size=size)


def test_sequence_first_data_takes_batch_dim_and_warns_without_it():
    model = Wired(lambda m, x: m.b(m.a(x).tanh().mean(0)), a=nn.Linear(24, 8), b=nn.Linear(8, 4))
    inputs, labels = examples(5, positions=(7,))[0], examples(7)[1]
    expected = fisher_one_at_a_time(
        model,
        lambda m: (F.cross_entropy(m(inputs[:, [i]].double()), labels[[i]]) for i in range(7)),
    )
    stats = wlra.calibrate(model, [(inputs, labels)], method="svd_w", batch_dim=1)
    assert_near(stats["a"].fisher, expected["a"])
    # Outputs with an axis for the examples would show it.
    model.register_forward_hook(lambda _, x, output: output.flatten())
    with pytest.warns(UserWarning, match="batch_dim=1"):
        stats = wlra.calibrate(model, [inputs], method="svd_w", loss=lambda out, _: out.mean())
    assert "each row" in stats["a"].note


@pytest.mark.parametrize(("mixing", "largest"), [(0, 96), (1, 32)])
def test_batches_are_merged_only_if_their_examples_are_independent(mixing, largest):
    sizes, (inputs, labels) = [], examples()

    def wiring(m, x):
        sizes.append(len(x))
        hidden = m.a(x)
        return m.b(hidden + mixing * hidden.mean(0))

    model, buffer = Wired(wiring, a=nn.Linear(24, 8), b=nn.Linear(8, 4)), torch.empty(32, 24)
    reusing = ((buffer.copy_(x), y) for x, y in batched(inputs, labels))
    stats = wlra.calibrate(model, reusing, method="svd_w")
    assert max(sizes) == largest
    unmerged = wlra.calibrate(
        model, batched(inputs, labels), method="svd_w", loss=nn.CrossEntropyLoss()
    )
    assert_near(stats["a"].fisher, unmerged["a"].fisher)


def test_convolutions():
    convolution = nn.Conv2d(3, 5, (3, 2), stride=2, padding=1, padding_mode="reflect")
    model = nn.Sequential(convolution, nn.ReLU(True), nn.Flatten(), nn.Linear(60, 4))
    check(model, torch.randn(12, 3, 6, 6), examples(12)[1])


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_frozen_parameters_in_any_grad_mode(mode):
    model, (inputs, labels) = mlp().requires_grad_(False), examples(20)
    expected = wlra.calibrate(model, batched(inputs, labels), method="svd_w")
    with mode():
        stats = wlra.calibrate(model, batched(inputs + 0, labels + 0), method="svd_w")
    assert torch.equal(stats["fc1"].fisher, expected["fc1"].fisher)
    check(model, inputs, labels)


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_counts_no_example_twice(reentrant):
    parts = {"body": mlp(24, 16, 16), "head": nn.Linear(16, 4)}
    model = Wired(lambda m, x: m.head(checkpoint(m.body, x, use_reentrant=reentrant)), **parts)
    check(model, *examples(20), reference=Wired(lambda m, x: m.head(m.body(x)), **parts))
