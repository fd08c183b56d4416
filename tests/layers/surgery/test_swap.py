"""Layers that models use in unusual ways keep working, or stay dense for a stated reason."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import wlra_compress as wlra
from tests.models import Wired, assert_near, examples, layer_report, mlp, residual_net, snapshot
from wlra_compress.layers import CompressedLayer, LowRankLinear


class Doubling(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def quantized(layer):
    if not hasattr(torch.ao, "quantization"):
        pytest.skip("this torch has no quantized modules")
    return torch.ao.quantization.quantize_dynamic(nn.Sequential(layer))[0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda _: Doubling(32, 28), "own forward"),
        (quantized, "quantized"),
    ],
)
def test_a_special_layer_keeps_its_behaviour(change, reason):
    model, inputs, hidden = mlp(), examples()[0], torch.randn(3, 32)
    model.fc2 = change(model.fc2)
    result = wlra.compress(model, inputs, rank=4, method="whiten")
    assert isinstance(result.model.fc1, CompressedLayer)
    assert reason in layer_report(result, "fc2").note
    assert torch.equal(result.model.fc2(hidden), model.fc2(hidden))


def test_a_special_output_layer_does_not_pass_its_role_on():
    model = mlp()
    model.fc3 = parametrizations.spectral_norm(model.fc3)
    before = snapshot(model)
    assert wlra.compress(model, examples()[0], rank=4).model.fc2.rank == 4
    assert snapshot(model) == before


def test_a_lazy_layer_is_refused_until_it_has_run():
    model = mlp()
    model.fc2 = nn.LazyLinear(28)
    with pytest.raises(wlra.Error, match=r"'fc2.weight' is lazy"):
        wlra.compress(model, examples()[0], rank=4)
    assert model.fc2.has_uninitialized_params()
    model(examples()[0])
    assert layer_report(wlra.compress(model, examples()[0], rank=4), "fc2").rank == 4


def test_a_depthwise_convolution_stays():
    model = nn.Sequential(nn.Conv2d(4, 16, 3), nn.Conv2d(16, 16, 3, groups=16), nn.Conv2d(16, 2, 1))
    result = wlra.compress(model, torch.randn(9, 4, 8, 8), rank=2, method="auto")
    assert [layer.rank for layer in result.report.layers] == [2, None, None]
    assert "depthwise" in layer_report(result, "1").note


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("inplace", [False, True])
def test_transformer_encoder_runs_its_new_layers_in_eval(padded, inplace, monkeypatch):
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    model, batch = nn.TransformerEncoder(layer, 3).eval(), {"src": torch.randn(20, 6, 16)}
    if padded:
        batch["src_key_padding_mask"] = torch.arange(6) > torch.randint(6, (20, 1))
    result = wlra.compress(model, [batch], rank=4, inplace=inplace)
    assert layer_report(result, "layers.0.self_attn.out_proj").rank == 4
    assert layer_report(result, "layers.2.linear2").rank == 4
    plain = wlra.to_torch(result.model)
    monkeypatch.setattr(LowRankLinear, "to_dense", None)
    slow = result.model(**batch)
    with torch.no_grad():
        assert_near(result.model(**batch), slow)
        assert_near(plain(**batch), slow)


@pytest.mark.parametrize("inplace", [False, True])
def test_a_layer_under_two_names_gets_one_replacement(inplace, tmp_path):
    def build():
        shared = nn.Linear(24, 24)
        return nn.Sequential(shared, nn.Tanh(), shared, nn.Linear(24, 4))

    small = wlra.compress(build(), examples()[0], rank=3, targets="2", inplace=inplace).model
    wlra.save(small, tmp_path)
    for model in (small, wlra.load(tmp_path, build())):
        assert model[0] is model[2]
        assert model[0].rank == 3


def test_a_layer_that_no_batch_reaches_stays_dense():
    model = Wired(lambda m, x: m.net(x), net=mlp(), spare=nn.Linear(30, 30))
    result = wlra.compress(model, examples()[0], keep=0.3)
    assert type(result.model.spare) is nn.Linear
    assert layer_report(result, "spare").note == "no batch reaches it"


def test_routed_layers_are_compressed_without_a_refit():
    def route(m, x):
        hidden = m.stem(x)
        chosen = hidden[:, 0] > hidden[:, 1]
        return m.head(hidden.index_put((chosen,), m.expert(hidden[chosen])))

    model = Wired(route, stem=nn.Linear(24, 24), expert=nn.Linear(24, 24), head=nn.Linear(24, 4))
    result = wlra.compress(model, examples()[0].split(32), rank=2, ignore="head")
    assert result.model.expert.rank == 2
    assert "not refitted" in layer_report(result, "expert").note


def test_the_output_layer_is_found_from_what_the_model_does():
    model = Wired(
        lambda m, x: (m.classifier(m.lm_head(x)).softmax(-1), m.other(m.lm_head(x))),
        classifier=nn.Linear(24, 24),
        other=nn.Linear(24, 24),
        lm_head=nn.Linear(24, 24),
    )
    result = wlra.compress(model, examples()[0], rank=2)
    assert [layer.rank for layer in result.report.layers] == [None, None, 2]
    headless = wlra.compress(residual_net(1)[0], examples()[0], rank=2)
    assert [layer.rank for layer in headless.report.layers] == [2, 2, 2]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"targets": "0.up"}, ["0.up"]),
        ({"targets": "up"}, ["0.up", "1.up"]),
        ({"targets": "1", "ignore": "*.gate"}, ["1.up", "1.down"]),
        ({"targets": ["re:0\\.(up|down)", "2"]}, ["0.up", "0.down", "2"]),
        ({"ignore": ["0", "d*n"]}, ["1.gate", "1.up"]),
    ],
)
def test_patterns(options, expected):
    report = wlra.compress(residual_net(2), rank=2, method="svd", **options).report
    assert [layer.name for layer in report.layers if layer.rank] == expected


def test_layers_in_a_plain_list_are_swapped_there_too(tmp_path):
    def build():
        model = Wired(
            lambda m, x: m.chain[1](m.chain[0](x)), a=nn.Linear(24, 24), b=nn.Linear(24, 4)
        )
        model.chain = [model.a, model.b]
        return model

    inputs = examples()[0]
    for inplace in (False, True):
        small = wlra.compress(build(), inputs, rank=2, inplace=inplace).model
        wlra.save(small, tmp_path)
        assert small.chain[0] is small.a
        assert torch.equal(wlra.load(tmp_path, build())(inputs), small(inputs))


def test_a_copy_that_would_run_the_original_is_refused():
    model, inputs = mlp(), examples()[0]
    model.forward = torch.compile(model.forward, backend="eager")
    with pytest.raises(wlra.Error, match=r"'forward'.*inplace=True"):
        wlra.compress(model, inputs, rank=2)
    held = model.fc2
    model.shortcut = lambda x: held(x)
    result = wlra.compress(model, inputs, rank=2, inplace=True)
    assert model.fc1.rank == 2
    assert "'shortcut'" in layer_report(result, "fc2").note


def test_a_weight_that_the_model_uses_itself_stays_dense():
    def tied(m, x):
        return m.middle(m.encode(x).type_as(m.middle.weight)) @ m.encode.weight

    model = Wired(tied, encode=nn.Linear(24, 20), middle=nn.Linear(20, 20))
    result, inputs = wlra.compress(model, examples()[0], rank=2, targets="*"), examples()[0]
    assert "reads its weight" in layer_report(result, "encode").note
    assert result.model.middle.rank == 2
    assert_near(wlra.to_torch(result.model)(inputs), result.model(inputs))
