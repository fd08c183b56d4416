"""Recurrent and attention modules: unfused, they compute what torch's fused kernels do."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence

import wlra_compress as wlra
from tests.models import (
    METHODS,
    Wired,
    assert_near,
    assert_same_statistics,
    layer_report,
    numbers,
    planted,
    snapshot,
)
from wlra_compress.calibration.running.trees import tensors_in
from wlra_compress.layers.surgery.unfusing import find_fused, unfused
from wlra_compress.storage.checkpoint import describe

pytestmark = pytest.mark.filterwarnings("ignore:LSTM with projections")

RECURRENT = {
    "lstm": lambda **more: nn.LSTM(5, 7, **more),
    "projected": lambda **more: nn.LSTM(5, 7, proj_size=4, **more),
    "gru": lambda **more: nn.GRU(5, 7, **more),
    "tanh": lambda **more: nn.RNN(5, 7, **more),
    "relu": lambda **more: nn.RNN(5, 7, nonlinearity="relu", **more),
}


def assert_unfused_is_the_same(module, *args, **kwargs):
    expected, before = tensors_in(module(*args, **kwargs)), snapshot(module)
    (unfusing,) = find_fused(module)
    with unfused([unfusing]):
        found = tensors_in(module(*args, **kwargs))
    assert snapshot(module) == before
    for pair in zip(found, expected, strict=True):
        assert_near(*pair, 1e-10)


@pytest.mark.parametrize("kind", RECURRENT)
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("more", [{}, {"num_layers": 3, "bidirectional": True, "bias": False}])
def test_an_unfused_recurrent_module_computes_the_same(kind, first, more):
    module = RECURRENT[kind](batch_first=first, **more).double()
    x = torch.randn(4, 4, 5).double()
    state = module(x)[1]
    packed = pack_padded_sequence(x, [2, 4, 1, 3], first, enforce_sorted=False)
    ordered = pack_padded_sequence(x, [4, 3, 3, 1], first)
    for args in [(x,), (x[:3],), (x, state), (x[0],), (packed,), (packed, state), (ordered,)]:
        assert_unfused_is_the_same(module, *args)
    assert_unfused_is_the_same(module, x[0], module(x[0])[1])


@pytest.mark.parametrize("kind", [nn.RNNCell, nn.GRUCell, nn.LSTMCell])
def test_an_unfused_cell_computes_the_same(kind):
    cell, x = kind(5, 7).double(), torch.randn(3, 5).double()
    for args in [(x,), (x, cell(x)), (x[0],)]:
        assert_unfused_is_the_same(cell, *args)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(
    "more",
    [{}, {"kdim": 5, "vdim": 6}, {"bias": False}, {"add_bias_kv": True, "add_zero_attn": True}],
)
def test_unfused_attention_computes_the_same(first, more):
    module = nn.MultiheadAttention(8, 2, batch_first=first, **more).double()
    for parameter in module.parameters():
        nn.init.normal_(parameter)
    alone = [torch.randn(n, d).double() for n, d in [(4, 8), (5, module.kdim), (5, module.vdim)]]
    many = [torch.stack([x, x.flip(0), 2 * x], int(not first)) for x in alone]
    padding = torch.arange(5) >= torch.tensor([[5], [3], [1]])
    for options in [
        {},
        {"need_weights": False, "key_padding_mask": padding},
        {"average_attn_weights": False, "attn_mask": torch.randn(6, 4, 5).double()},
        {"attn_mask": torch.ones(4, 5).triu(1).bool(), "key_padding_mask": padding},
    ]:
        assert_unfused_is_the_same(module, *many, **options)
    assert_unfused_is_the_same(module, *alone, key_padding_mask=padding[1])


def tag(model, x):
    return model.head(model.rnn(x)[0])


def tagger():
    rnn = nn.LSTM(24, 32, 2, batch_first=True, bidirectional=True, proj_size=20)
    return Wired(tag, rnn=rnn, head=nn.Linear(40, 4))


def encoder():
    block = nn.TransformerEncoderLayer(24, 2, 32, dropout=0, batch_first=True)
    return nn.Sequential(nn.TransformerEncoder(block, 2), nn.Linear(24, 4))


def data():
    return torch.randn(48, 6, 24), torch.randint(4, (48, 6))


both = pytest.mark.parametrize("build", [tagger, encoder])


@both
@pytest.mark.parametrize("method", METHODS)
def test_every_method_compresses_and_reloads(build, method, tmp_path):
    model, (x, y) = planted(build()), data()
    before = snapshot(model)
    result = wlra.compress(model, (x, y), rank=3, method=method)
    assert snapshot(model) == before
    assert numbers(result.model) < 0.4 * numbers(model)
    assert all(layer.rank == 3 for layer in result.report.layers[:-1])
    with torch.no_grad():
        assert_near(result.model(x), model(x), 1e-3)
        assert_near(wlra.to_torch(result.model)(x), model(x), 1e-3)
    wlra.save(result.model, tmp_path)
    assert describe(tmp_path)["format_version"] == 2
    assert torch.equal(wlra.load(tmp_path, build())(x), result.model(x))


@both
def test_a_rounded_module_goes_everywhere(build, tmp_path):
    model, (x, y) = planted(build()), data()
    result = wlra.compress(model, x, shrink=5, distill_epochs=1)
    small, expected = result.model, result.model(x)
    assert result.report.shrink >= 5
    assert_near(expected, model(x), 0.05)
    wlra.save(small, tmp_path)
    for twin in (copy.deepcopy(small), pickle.loads(pickle.dumps(small))):
        assert torch.equal(twin(x), expected)
    assert torch.equal(wlra.load(tmp_path, build())(x), expected)
    assert_near(copy.deepcopy(small).double()(x.double()), expected)
    assert_near(wlra.for_inference(small, x, tolerance=0)(x), expected)
    plain = wlra.to_torch(small)
    assert b"wlra" not in pickle.dumps(plain)
    assert_near(plain(x), expected)
    assert result.report.timed(model, small, x[:2]).latency.layers
    first, last = wlra.finetune(small, (x, y), epochs=2)
    assert last < first


def test_the_fisher_of_each_recurrent_weight_matches_the_oracle():
    model, (x, y) = tagger().double(), data()
    x, y = x[:5].double(), y[:5]
    squares = {name: 0 for name, _ in model.named_parameters() if "rnn.weight" in name}
    for inputs, labels in zip(x, y, strict=True):
        model.zero_grad()
        F.cross_entropy(model(inputs[None])[0], labels).backward()
        squares = {n: s + model.get_parameter(n).grad.square() / 5 for n, s in squares.items()}
    statistics = wlra.calibrate(model, (x, y), method="svd_w")
    for name, expected in squares.items():
        assert_near(statistics[name].fisher, expected)


@both
def test_recording_sees_inside_and_changes_no_gradient(build):
    model, (x, y) = build(), data()
    twin = copy.deepcopy(model)
    F.cross_entropy(twin(x).mT, y).backward()
    with wlra.record(model, method="svd_w") as statistics:
        F.cross_entropy(model(x).mT, y).backward()
    for mine, other in zip(model.parameters(), twin.parameters(), strict=True):
        assert torch.equal(mine.grad, other.grad)
    assert_same_statistics(statistics, wlra.calibrate(model, (x, y), method="svd_w"), 1e-3)
    assert wlra.compress(model, statistics, keep=0.3, method="svd_w").report.compression > 2.5


@both
def test_an_optimizer_follows_a_swap_in_place(build):
    model, (x, _) = build(), data()
    optimizer = torch.optim.Adam(model.named_parameters())
    compressor = wlra.Compressor(model, x)
    compressor.compress(keep=0.4, inplace=True, optimizer=optimizer)
    assert [*map(id, optimizer.param_groups[0]["params"])] == [*map(id, model.parameters())]
    assert optimizer.param_groups[0]["param_names"] == [n for n, _ in model.named_parameters()]
    assert wlra.compress(model, x, keep=0.5).report.compression > 1.5
    with pytest.raises(wlra.Error, match="new Compressor"):
        compressor.compress(keep=0.3)


def test_a_module_is_named_as_a_whole_or_by_its_weights():
    model, x = tagger(), data()[0]
    result = wlra.compress(model, x, rank={"rnn.weight_hh_l0": 2})
    assert [layer.name for layer in result.report.layers if layer.rank] == ["rnn.weight_hh_l0"]
    assert isinstance(result.model.rnn, nn.LSTM)
    assert result.model.rnn.weight_hh_l0.shape == model.rnn.weight_hh_l0.shape
    result.model.rnn.flatten_parameters()
    result = wlra.compress(encoder(), x, rank=2, ignore="self_attn")
    assert layer_report(result, "0.layers.1.self_attn.v_proj_weight").note == "ignored"
    assert type(result.model[0].layers[0].self_attn) is nn.MultiheadAttention


def test_a_subclass_keeps_its_own_forward_and_may_be_the_whole_model():
    class Last(nn.GRU):
        def forward(self, x):
            return 2 * super().forward(x)[0][:, -1]

    model, x = planted(Last(24, 32, batch_first=True)), data()[0]
    small = wlra.compress(model, x, rank=3).model
    assert isinstance(small, Last) and numbers(small) < 0.25 * numbers(model)
    assert_near(small(x), model(x), 1e-3)


def test_a_packed_batch_and_a_decoders_cross_attention():
    model = planted(Wired(lambda m, packed: m.rnn(packed)[0].data, rnn=nn.GRU(24, 32)))
    x = data()[0]
    packed = pack_padded_sequence(x, torch.arange(48) % 6 + 1, True, enforce_sorted=False)
    assert wlra.calibrate(model, [packed]).examples == 48
    assert_near(wlra.compress(model, [packed], rank=3).model(packed), model(packed), 1e-3)
    model, other = planted(nn.Transformer(24, 2, 1, 1, 32, batch_first=True)), x[:, :4].flip(0)
    small = wlra.compress(model, [(x, other)], rank=3).model
    assert numbers(small) < 0.4 * numbers(model)
    assert_near(small(x, other), model(x, other), 1e-3)


def test_a_failed_load_leaves_the_module_closed(tmp_path):
    wlra.save(wlra.compress(tagger(), data()[0], rank=3).model, tmp_path)
    other = tagger()
    other.head = nn.Linear(40, 5)
    before = snapshot(other)
    with pytest.raises(wlra.Error, match="architectures differ"):
        wlra.load(tmp_path, other)
    assert snapshot(other) == before and type(other.rnn) is nn.LSTM


@pytest.mark.parametrize(("build", "length"), [(tagger, 3), (encoder, "length")])
def test_an_export_says_which_axes_are_dynamic(build, length, tmp_path):
    pytest.importorskip("onnxruntime")
    x = data()[0][:2, :3]
    small = wlra.compress(build(), x, rank=2).model
    assert [*wlra.export_onnx(small, x, tmp_path / "a.onnx").inputs.values()] == [
        ["batch", length, 24]
    ]
