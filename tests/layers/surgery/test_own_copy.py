"""The result is the user's model, only smaller: its hooks, its computed weights and its norms."""

import copy
import weakref
from functools import partial
from types import MethodType, SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval, parametrizations, parametrize, prune

import wlra_compress as wlra
from tests.models import Wired, assert_near, examples, layer_report, mlp, planted, snapshot
from wlra_compress.layers import CompressedLayer, saved_bytes, stored_bytes

INPUTS = examples(256)[0]
SCRIPT_MODEL = None


def with_side_output(make_hook):
    """A model that adds what a hook kept, so that a hook on the wrong model shows."""
    model = Wired(lambda m, x: m.net(x) + m.kept["hidden"][:, :4], net=planted(mlp()))
    model.kept = {}
    model.net.act2.register_forward_hook(make_hook(model))
    return model.eval()


def keep_in(model, module, inputs, output):
    model.kept["hidden"] = output


def through_a_weak_reference(model):
    reference = weakref.ref(model)
    return lambda *call: keep_in(reference(), *call)


@pytest.mark.parametrize(
    "make_hook", [lambda model: partial(keep_in, model), lambda model: MethodType(keep_in, model)]
)
def test_hooks_act_on_the_copy(make_hook):
    model, new = with_side_output(make_hook), torch.randn(7, 24)
    small = wlra.compress(model, INPUTS, rank=3).model
    assert model.kept == {}
    output = small(new)
    assert model.kept == {}
    assert_near(output, model(new), 1e-3)


@pytest.mark.parametrize(
    "make_hook",
    [
        lambda model: lambda *call: keep_in(model, *call),
        lambda model: partial(lambda *call: keep_in(model, *call)),
        lambda model: lambda _, __, output, kept=model.kept: kept.update(hidden=output),
        lambda model: lambda *call, models=[model]: keep_in(models[0], *call),
        through_a_weak_reference,
    ],
)
def test_a_hook_that_closes_over_the_model_works_only_in_place(make_hook):
    model = with_side_output(make_hook)
    with pytest.raises(wlra.Error, match=r"'net\.act2'.*closure.*inplace=True"):
        wlra.compress(model, INPUTS, rank=3)
    expected = model(INPUTS)
    assert_near(wlra.compress(model, INPUTS, rank=3, inplace=True).model(INPUTS), expected, 1e-3)


def test_a_hook_that_reads_the_model_from_a_global_works_only_in_place(monkeypatch):
    model = with_side_output(lambda _: lambda *call: keep_in(SCRIPT_MODEL, *call))
    monkeypatch.setitem(globals(), "SCRIPT_MODEL", model)
    with pytest.raises(wlra.Error, match=r"'net\.act2'.*'SCRIPT_MODEL'.*inplace=True"):
        wlra.compress(model, INPUTS, rank=3)
    assert wlra.compress(model, INPUTS, rank=3, inplace=True).model.net.fc1.rank == 3


@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize("size", [{"rank": 3}, {"rank": 3, "bits": 8}, {"keep": 0.9}])
def test_hooks_move_to_the_new_layer(inplace, size, tmp_path):
    calls = []

    def build():
        model = planted(mlp())
        model.fc2.offset = 0.5
        model.fc2.register_forward_pre_hook(lambda _, a, kw: ((2 * a[0],), kw), with_kwargs=True)
        model.fc2.register_forward_hook(lambda layer, _, output: output.tanh() + layer.offset)
        model.fc2.register_full_backward_hook(lambda *_: calls.append("backward"))
        return model, model.fc2.register_forward_hook(lambda layer, *_: calls.append(id(layer)))

    model, handle = build()
    expected = model(INPUTS)
    small = wlra.compress(model, INPUTS, inplace=inplace, **size).model
    wlra.save(small, tmp_path)
    for each in (small, wlra.load(tmp_path, build()[0]), wlra.to_torch(small)):
        calls.clear()
        (output := each(INPUTS)).sum().backward()
        assert calls == [id(each.fc2), "backward"]
        assert_near(output, expected, 0.01)
    assert isinstance(small.fc2, CompressedLayer) or "keep" in size
    handle.remove()
    calls.clear()
    small(INPUTS)
    assert calls == ([] if inplace else [id(small.fc2)])


def clip(layer, _):
    layer.weight.data.clamp_(-1, 1)


def test_a_layer_that_hooks_depend_on_stays_with_the_reason():
    model = mlp(24, 32, 32, 32, 32, 4)
    side = model.fc3
    model.fc1.register_buffer("mask", torch.ones(32))
    model.fc1.register_forward_hook(lambda layer, _, output: output * layer.mask)
    model.act1.register_forward_hook(lambda _, __, output: output + side(output))
    model.fc4.register_forward_pre_hook(clip)
    result = wlra.compress(model, INPUTS, rank=3, inplace=True)
    notes = [layer.note for layer in result.report.layers]
    for index, reason in [(0, "further tensors"), (2, "holds on to it"), (3, "reads its weight")]:
        assert reason in notes[index]
    assert model.fc2.rank == 3


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(3.0))

    def forward(self, weight):
        return self.factor * weight


def pruned(layer):
    prune.ln_structured(layer, "weight", 0.25, 2, 0)
    return prune.l1_unstructured(layer, "bias", 0.5)


COMPUTED = [
    parametrizations.weight_norm,
    parametrizations.spectral_norm,
    nn.utils.weight_norm,
    nn.utils.spectral_norm,
    pruned,
    lambda layer: parametrize.register_parametrization(layer, "weight", Scaled()),
]


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("change", COMPUTED)
@pytest.mark.parametrize("size", [{"rank": 3}, {"keep": 0.95}, {"shrink": 2}])
def test_a_computed_weight_is_compressed_as_it_is_now(change, size, tmp_path):
    def build():
        model = planted(mlp()).train()
        for layer in (model.fc1, model.fc2):
            change(layer)
        return model

    model = build()
    model(INPUTS)
    # After a step, the weight that the last call left on the layer is out of date.
    for parameter in model.fc2.parameters():
        parameter.data *= 1.5
    before = snapshot(model)
    result = wlra.compress(model, INPUTS, **size)
    assert snapshot(model) == before
    assert "computed weight" in layer_report(result, "fc1").note or "keep" in size
    assert result.report.bytes_after == saved_bytes(result.model)
    assert result.report.bytes_after <= stored_bytes(model) / size.get("shrink", 1)
    output = result.model.eval()(INPUTS)
    assert_near(output, model.eval()(INPUTS), 0.03)
    wlra.save(result.model, tmp_path)
    assert torch.equal(wlra.load(tmp_path, build())(INPUTS), output)


def test_factors_join_the_group_of_a_computed_weight():
    model = mlp()
    parametrizations.weight_norm(model.fc1)
    named = list(model.named_parameters())
    groups = [[(n, p) for n, p in named if ("bias" in n) == bias] for bias in (False, True)]
    optimizer = torch.optim.SGD([{"params": group} for group in groups])
    wlra.compress(model, INPUTS, rank=3, inplace=True, optimizer=optimizer)
    assert optimizer.param_groups[0]["param_names"][:2] == ["fc1.left", "fc1.right"]
    assert optimizer.param_groups[1]["param_names"] == ["fc1.bias", "fc2.bias", "fc3.bias"]


def normed():
    return nn.Sequential(
        *(nn.Conv2d(3, 24, 3, bias=False), nn.BatchNorm2d(24), nn.ReLU(inplace=True)),
        *(nn.Conv2d(24, 24, 3, bias=False), nn.BatchNorm2d(24), nn.Flatten(), nn.Linear(96, 3)),
    ).eval()


@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize("size", [{"keep": 0.3}, {"rank": 4, "bits": 4, "distill_epochs": 0}])
def test_the_mean_error_goes_into_the_norm(inplace, size, tmp_path):
    model, images = normed(), torch.rand(300, 3, 6, 6) + 2
    dense = copy.deepcopy(model)
    result = wlra.compress(model, images, inplace=inplace, **size)
    small = result.model
    assert (small[0].bias, small[3].bias) == (None, None)
    assert result.report.bytes_after == saved_bytes(small)
    assert model[1].running_mean.any() == inplace
    assert_near(small[:2](images).mean((0, 2, 3)), dense[:2](images).mean((0, 2, 3)), 0.02)
    whole = nn.Conv2d(3, 24, 3, bias=False).eval()
    whole.weight.data = small[0].weight.detach().clone()
    assert_near(fuse_conv_bn_eval(whole, small[1])(images), small[:2](images), 1e-4)
    wlra.save(small, tmp_path)
    assert torch.equal(wlra.load(tmp_path, normed())(images), small(images))


@pytest.mark.parametrize(
    ("wiring", "absorbed"),
    [
        (lambda m, x: m.norm(m.layer(x).flatten(0, 1)).view(x.shape), True),
        (lambda m, x: m.norm(m.layer(x).mT).mT, True),
        (lambda m, x: m.norm(m.layer(x).mT).mT + m.norm(m.layer(2 * x).mT).mT, True),
        (lambda m, x: m.norm(m.layer(x)), False),
        (lambda m, x: m.norm(m.layer(x).relu().mT).mT, False),
        (lambda m, x: m.norm((hidden := m.layer(x)).mT).mT + hidden, False),
        (lambda m, x: m.norm(m.layer(x).mT).mT + m.norm(x.mT).mT, False),
    ],
)
def test_only_a_norm_of_the_layers_own_channels_takes_the_mean_error(wiring, absorbed):
    model = Wired(wiring, layer=nn.Linear(16, 16, bias=False), norm=nn.BatchNorm1d(16)).eval()
    inputs = torch.randn(64, 16, 16) + 3
    for data in (inputs, wlra.calibrate(model, inputs, targets="layer")):
        small = wlra.compress(model, data, rank=2, targets="layer").model
        assert (small.layer.bias is None, bool(small.norm.running_mean.any())) == (absorbed,) * 2


@pytest.mark.parametrize("part", [nn.Parameter(torch.ones(())), {}, SimpleNamespace()])
def test_a_function_attribute_that_closes_over_a_part_of_the_model_is_refused(part):
    model = Wired(lambda m, x: m.net(x), net=mlp())
    model.part, model.read = part, lambda: part
    with pytest.raises(wlra.Error, match=r"'read'.*inplace=True"):
        wlra.compress(model, INPUTS, rank=3)


def test_a_function_may_share_a_value_without_state_with_the_model():
    device = torch.device("cpu")
    model = Wired(lambda m, x: m.net(x.to(device)), net=mlp())
    model.device = device
    assert wlra.compress(model, INPUTS, rank=3).model.net.fc1.rank == 3
