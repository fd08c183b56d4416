"""Under a byte budget, BatchNorms go into the layers before them, and vectors take 16 bits."""

import copy
import json

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, assert_near, examples, mlp, snapshot

QUICK = {"distill_epochs": 0, "held_out": False}
IMAGES = torch.randn(48, 3, 6, 6, generator=torch.Generator().manual_seed(0))


class NormAct(nn.BatchNorm2d):
    """A norm with its activation inside, as timm has them."""

    def __init__(self, features):
        super().__init__(features)
        self.act = nn.PReLU()

    def forward(self, x):
        return self.act(super().forward(x))


def cnn():
    return nn.Sequential(
        *(nn.Conv2d(3, 32, 3, bias=False), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Conv2d(32, 32, 3, groups=32, padding=1), NormAct(32)),
        *(nn.ConvTranspose2d(32, 8, 2, 2), nn.BatchNorm2d(8, affine=False), nn.Flatten()),
        *(nn.Linear(512, 40), nn.BatchNorm1d(40), nn.ReLU(), nn.Linear(40, 5)),
    )


def trained(model, inputs=IMAGES):
    for norm in batch_norms(model):
        norm.momentum = 1
        for parameter in norm.parameters(recurse=False):
            nn.init.normal_(parameter, 0.5, 0.5)
    model.train()(inputs)
    return model.eval()


def batch_norms(model):
    return [m for m in model.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm)]


def tensor_bytes(folder):
    return sum(tensor.nbytes for tensor in load_file(folder / "model.safetensors").values())


def version(folder):
    return json.loads((folder / "manifest.json").read_text())["format_version"]


def test_folding_alone_changes_no_output():
    before = snapshot(model := trained(cnn()))
    result = wlra.compress(model, IMAGES, shrink=1, **QUICK)
    assert not batch_norms(result.model)
    assert_near(result.model(IMAGES), copy.deepcopy(model).double()(IMAGES.double()).float())
    assert snapshot(model) == before


@pytest.mark.parametrize("entropy", [False, True])
def test_the_folded_model_fits_its_budget_and_loads_onto_the_users_architecture(entropy, tmp_path):
    model = trained(cnn())
    result = wlra.compress(model, IMAGES, shrink=6, entropy=entropy, **QUICK)
    report, dense_bytes = result.report, sum(t.nbytes for t in model.state_dict().values())
    wlra.save(result.model, tmp_path)
    assert tensor_bytes(tmp_path) == report.bytes_after <= dense_bytes / 6
    assert (report.bytes_before, version(tmp_path) >= 4) == (dense_bytes, True)
    assert report.parameters_before == sum(p.numel() for p in model.parameters())
    norms = sum(t.nbytes for norm in batch_norms(model) for t in norm.state_dict().values())
    assert (report.other_bytes_before, report.other_bytes_after) == (norms, 2)
    assert "norms, vectors" in str(report)
    assert "Layers 0, 3, 5, 8: the BatchNorm that follows is folded in" in str(report)

    reshaped = wlra.reshape_for(cnn(), state := result.model.state_dict()).eval()
    reshaped.load_state_dict(state)
    wlra.save(wlra.to_torch(result.model), tmp_path / "plain")
    for other in (wlra.load(tmp_path, cnn()), reshaped, wlra.load(tmp_path / "plain", cnn())):
        assert_near(other(IMAGES), result.model(IMAGES))


def test_a_depthwise_weight_that_is_quantized_on_its_own_takes_its_norm_first(tmp_path):
    def build():
        depthwise = nn.Conv2d(192, 192, 5, groups=192, bias=False)
        return nn.Sequential(nn.Conv2d(3, 192, 1), depthwise, nn.BatchNorm2d(192))

    model = trained(build())
    result = wlra.compress(model, IMAGES, shrink=3.5, **QUICK)
    assert next(layer for layer in result.report.layers if layer.name == "1.weight").bits
    assert not batch_norms(result.model)
    assert_near(result.model(IMAGES), model(IMAGES), 0.1)
    wlra.save(result.model, tmp_path)
    assert tensor_bytes(tmp_path) == result.report.bytes_after
    assert torch.equal(wlra.load(tmp_path, build())(IMAGES), result.model(IMAGES))


def test_a_folded_mlp_loads_alone_and_is_tuned_in_the_same_bytes(tmp_path):
    def build():
        return nn.Sequential(nn.Linear(24, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 4))

    inputs, labels = examples(256)
    result = wlra.compress(trained(build(), inputs), inputs, shrink=6, **QUICK)
    wlra.save(result.model, tmp_path)
    small = wlra.load(tmp_path)
    wlra.finetune(small, (inputs, labels), epochs=5)
    wlra.save(small, tmp_path)
    assert tensor_bytes(tmp_path) <= result.report.bytes_after
    tuned = wlra.load(tmp_path, build())
    assert F.cross_entropy(tuned(inputs), labels) < F.cross_entropy(result.model(inputs), labels)


def test_a_model_of_transformers_opens_with_from_pretrained(tmp_path):
    transformers = pytest.importorskip("transformers")
    config = transformers.ResNetConfig(embedding_size=16, hidden_sizes=[32], depths=[1])
    model = trained(transformers.ResNetForImageClassification(config))
    small = wlra.compress(model, IMAGES, shrink=3, **QUICK).model
    small.save_pretrained(tmp_path)
    loaded = wlra.load(tmp_path)
    assert not batch_norms(loaded)
    assert_near(loaded(IMAGES).logits, small(IMAGES).logits)
    with pytest.raises(wlra.Error, match="biases=False"):
        wlra.to_torch(small, merge=True).save_pretrained(tmp_path / "plain")


@pytest.mark.parametrize(
    "options",
    [
        {"fold_norms": False},
        {"biases": False},
        {"trainable": True},
        {"optimizer": torch.optim.SGD, "inplace": True},
        {"ignore": ["0", "3", "5", "8"], "shrink": 1},
        {"bits": 4, "shrink": None},
    ],
)
def test_norms_stay_where_the_caller_needs_them(options, tmp_path):
    model = trained(cnn())
    if "optimizer" in options:
        options = options | {"optimizer": torch.optim.SGD(model.parameters())}
    small = wlra.compress(model, IMAGES, **{"shrink": 4} | QUICK | options).model
    wlra.save(small, tmp_path)
    assert len(batch_norms(small)) == 4
    assert len(batch_norms(wlra.load(tmp_path, cnn()))) == 4


@pytest.mark.parametrize(
    "wiring",
    [
        lambda m, x: m.norm(y := m.fc(x)) + y,
        lambda m, x: m.norm(y := m.fc(x)) + y.detach(),
        lambda m, x: m.norm(m.fc(x)) * m.norm.weight,
        lambda m, x: m.norm(m.fc(x).relu()),
        lambda m, x: m.norm(m.fc(x)) + m.fc(x.flip(1)),
    ],
)
def test_a_norm_stays_unless_folding_it_is_exact(wiring):
    inputs = examples()[0]
    model = trained(Wired(wiring, fc=nn.Linear(24, 32), norm=nn.BatchNorm1d(32)), inputs)
    small = wlra.compress(model, inputs, shrink=1, **QUICK).model
    assert batch_norms(small)
    assert_near(small(inputs), model(inputs))


def test_one_compressor_serves_sizes_that_fold_and_sizes_that_do_not():
    model = trained(cnn())
    compressor = wlra.Compressor(model, IMAGES, held_out=False)
    for size in ({"shrink": 5}, {"bits": 4}):
        found = compressor.compress(**size, distill_epochs=0).model
        assert_near(found(IMAGES), wlra.compress(model, IMAGES, **size, **QUICK).model(IMAGES))


def test_a_failure_in_place_leaves_the_norms_as_they_were():
    before = snapshot(model := trained(cnn()))
    with pytest.raises(wlra.Error, match="out of reach"):
        wlra.compress(model, IMAGES, shrink=1e4, inplace=True)
    assert snapshot(model) == before
    assert wlra.compress(model, IMAGES, shrink=4, inplace=True, **QUICK).model is model
    assert not batch_norms(model)


@pytest.mark.parametrize(("offset", "bias_bytes"), [(0, 2), (30_000, 4)])
def test_vectors_take_16_bits_where_that_costs_nothing(offset, bias_bytes, tmp_path):
    model, inputs = nn.Sequential(mlp(24, 64, 40), nn.LayerNorm(40)), examples(256)[0]
    nn.init.normal_(model[1].weight)
    model[0].fc1.bias.data -= offset * model[0].fc1.weight.data.sum(1)
    result = wlra.compress(model, inputs + offset, shrink=4, **QUICK)
    wlra.save(result.model, tmp_path)
    widths = {k: t.itemsize for k, t in load_file(tmp_path / "model.safetensors").items()}
    assert (widths["0.fc1.bias"], widths["1.weight"]) == (bias_bytes, 2)
    assert tensor_bytes(tmp_path) == result.report.bytes_after <= result.report.bytes_before / 4
    assert torch.equal(wlra.load(tmp_path)(inputs), result.model(inputs))
