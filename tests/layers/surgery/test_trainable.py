"""Quantized layers learn under the user's own optimizer, and are saved at their size."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim.swa_utils import AveragedModel

import wlra_compress as wlra
from tests.models import TiedModel, assert_near, mlp, snapshot, tokens
from wlra_compress.layers.compressed import saved_bytes
from wlra_compress.layers.matrices import quantized_matrices

WIDTHS = 32, 96, 4
_source = torch.Generator().manual_seed(2)
X = torch.randn(512, 32, generator=_source)
FIRST, SECOND = ((X @ torch.randn(32, 4, generator=_source)).argmax(1) for _ in range(2))
DENSE_BYTES = 4 * sum(p.numel() for p in mlp(*WIDTHS).parameters())
codecs = pytest.mark.parametrize("entropy", [False, True])


def train(model, optimizer, labels, epochs=1):
    for inputs, targets in [*zip(X.split(64), labels.split(64), strict=True)] * epochs:
        optimizer.zero_grad()
        F.cross_entropy(model(inputs), targets).backward()
        optimizer.step()
    return float((model(X).argmax(1) == labels).float().mean())


def in_the_loop(**options):
    optimizer = torch.optim.AdamW((model := mlp(*WIDTHS)).named_parameters(), 1e-2)
    with wlra.record(model) as statistics:
        train(model, optimizer, FIRST, 2)
    wlra.compress(model, statistics, shrink=6, inplace=True, optimizer=optimizer, **options)
    return model, optimizer


def resumed(model, optimizer):
    state, moments = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    (fresh := wlra.reshape_for(mlp(*WIDTHS), state)).load_state_dict(state)
    (again := torch.optim.AdamW(fresh.named_parameters())).load_state_dict(moments)
    return fresh, again


@codecs
def test_it_learns_a_new_task_and_is_saved_within_its_budget(entropy, tmp_path):
    model, optimizer = in_the_loop(entropy=entropy)
    (group,) = optimizer.param_groups
    assert list(zip(group["param_names"], group["params"], strict=True)) == [
        *model.named_parameters()
    ]
    assert train(model, optimizer, SECOND, 10) > 0.9
    before = snapshot(model)
    wlra.save(model, tmp_path)
    assert snapshot(model) == before
    loaded = wlra.load(tmp_path)
    assert saved_bytes(loaded) <= DENSE_BYTES / 6
    assert_near(loaded(X), model(X), 0.1 if entropy else 1e-3)


@pytest.mark.parametrize("options", [{}, {"entropy": True}, {"trainable": False}])
def test_a_checkpoint_resumes_exactly(options):
    """Without latent weights, it is the checkpoint that releases of format 2 wrote."""
    train(*(pair := in_the_loop(**options)), SECOND)
    assert any("latent" in key for key in pair[0].state_dict()) == options.get("trainable", True)
    twins = resumed(*pair)
    for each in (pair, twins):
        train(*each, SECOND)
    assert torch.equal(twins[0](X), pair[0](X))


def test_a_packed_state_loads_into_a_trainable_model():
    model, optimizer = in_the_loop()
    state, expected = copy.deepcopy(wlra.make_trainable(model, False).state_dict()), model(X)
    train(wlra.make_trainable(model, optimizer=optimizer), optimizer, SECOND)
    model.load_state_dict(state)
    assert_near(model(X), expected)


@codecs
def test_the_switch_on_a_loaded_model_changes_no_output_and_no_byte(entropy, tmp_path):
    small = wlra.compress(TiedModel(), tokens(), shrink=8, entropy=entropy, distill_epochs=0).model
    wlra.save(small, tmp_path / "before")
    model = wlra.load(tmp_path / "before", TiedModel())
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    assert_near(wlra.make_trainable(model, optimizer=optimizer)(tokens()), small(tokens()))
    assert optimizer.param_groups[0]["params"] == list(model.parameters())
    wlra.save(wlra.make_trainable(model, False, optimizer=optimizer), tmp_path / "after")
    assert optimizer.param_groups[0]["params"] == list(model.parameters())
    files = [(tmp_path / name / "model.safetensors").read_bytes() for name in ("before", "after")]
    assert files[0] == files[1]


def test_the_gradient_is_that_of_the_rounded_matrix():
    model = wlra.compress(nn.Sequential(nn.Linear(32, 48)), X, bits=3, trainable=True).model
    (matrix,) = quantized_matrices(model)
    weight = matrix.rows().detach().double().requires_grad_()
    F.linear(X.double(), weight, model[0].bias.double()).square().sum().backward()
    model(X).square().sum().backward()
    assert_near(matrix.latent.values.grad, weight.grad * matrix.gain)


def test_an_average_made_after_the_swap_is_saved_packed(tmp_path):
    model, optimizer = in_the_loop()
    average = AveragedModel(model)
    for _ in range(10):
        train(model, optimizer, SECOND)
        average.update_parameters(model)
    wlra.save(average.module, tmp_path)
    loaded = wlra.load(tmp_path)
    assert saved_bytes(loaded) <= DENSE_BYTES / 6
    assert (loaded(X).argmax(1) == SECOND).float().mean() > 0.85


def test_what_cannot_be_done_is_refused_and_changes_nothing(tmp_path):
    with pytest.raises(wlra.Error, match="no quantized layer"):
        wlra.make_trainable(mlp())
    model, _ = in_the_loop()
    with pytest.raises(wlra.Error, match="none of this model's"):
        wlra.make_trainable(model, False, optimizer=torch.optim.SGD(mlp().parameters()))
    quantized_matrices(model)[-1].latent.values.data[0] = float("nan")
    before = snapshot(model)
    with pytest.raises(wlra.Error, match="NaN"):
        wlra.save(model, tmp_path / "out")
    assert snapshot(model) == before
    assert not (tmp_path / "out").exists()
