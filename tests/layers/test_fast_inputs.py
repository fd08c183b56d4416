"""Layers whose inputs have fewer bits: products, convolutions and recurrences."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils._pytree import tree_leaves

import wlra_compress as wlra
from tests.models import TiedModel, Wired, assert_near, mlp, tokens
from wlra_compress import kernels
from wlra_compress.kernels import convolution, recurrence
from wlra_compress.layers.product import simulated_inputs
from wlra_compress.pipeline.input_bits import adjustable

LAYERS = {
    "matrix": (lambda: nn.Linear(70, 130), (70,), {"bits": 3}),
    "factors": (lambda: nn.Linear(70, 130), (2, 70), {"bits": 5, "rank": 9}),
    "conv1d": (lambda: nn.Conv1d(6, 20, 4, padding="same"), (6, 9), {"bits": 4}),
    "padded": (lambda: nn.Conv2d(9, 20, 3, (2, 1), (1, 2), (1, 2)), (9, 7, 8), {"bits": 8}),
    "reflected": (
        lambda: nn.Conv2d(9, 20, 3, 2, 1, 1, 1, False, "reflect"),
        (9, 5, 4),
        {"bits": 7},
    ),
    "grouped": (lambda: nn.Conv2d(24, 32, 3, groups=2), (24, 5, 6), {"bits": 5, "rank": 4}),
    "pointwise": (lambda: nn.Conv2d(70, 20, 1, (1, 2)), (70, 3, 4), {"bits": 4}),
}


def lowered(model, bits=8, **size):
    small = wlra.compress(model.eval(), method="svd", targets="*", **size or {"bits": 4}).model
    for layer in adjustable(small.modules()):
        layer.set_inputs(bits)
    return small


@pytest.fixture(params=LAYERS)
def case(request):
    build, shape, size = LAYERS[request.param]
    small = wlra.compress(nn.Sequential(build()).eval(), method="svd", targets="*", **size).model
    small[0].set_inputs(8)
    inputs = torch.randn(5, *shape)
    inputs[1].abs_(), inputs[2].mul_(1e3)
    with torch.no_grad():
        yield small, inputs


def exactly(small, inputs):
    return copy.deepcopy(small).double()(inputs.double())


def test_it_is_near_float64_and_nearer_the_formula_in_torch(case):
    small, inputs = case
    found = small(inputs)
    for row, expected in zip(found, exactly(small, inputs), strict=True):
        assert_near(row, expected, 0.04)
        assert not torch.allclose(row.double(), expected, 1e-5, 0)
    assert found.is_contiguous() and torch.allclose(small(inputs[0]), found[0], atol=1e-5)
    assert small(inputs[:0]).shape == found[:0].shape
    with kernels.using("torch"), simulated_inputs():
        assert_near(found, small(inputs), 1e-3 if convolution.input_levels() == 255 else 0.03)


@pytest.mark.parametrize("value", [1e20, torch.nan, -torch.nan, torch.inf, -torch.inf])
def test_an_example_affects_no_other_and_is_never_clipped(case, value):
    small, inputs = case
    before = small(inputs)
    inputs[0] *= value
    after = small(inputs)
    assert torch.equal(after[1:], before[1:])
    if value == 1e20:
        assert_near(after[0] / value, exactly(small, inputs)[0] / value, 0.04)
    else:
        assert after[0].isnan().all()


def test_training_and_gradients_keep_inputs_exact(case):
    small, inputs = case
    with torch.enable_grad():
        assert_near(small(inputs), exactly(small, inputs), 1e-5)
    assert_near(small.train()(inputs), exactly(small, inputs), 1e-5)


CHANGES = {
    "in place": lambda layer: layer.matrices[0].gain.mul_(2),
    "through data": lambda layer: layer.matrices[-1].scale.data.mul_(2),
    "codes": lambda layer: layer.matrices[0].codes.data.copy_(layer.matrices[0].codes.flip(0)),
    "new data": lambda layer: setattr(layer.matrices[0].gain, "data", torch.tensor(3.0)),
    "new bias": lambda layer: setattr(layer, "bias", nn.Parameter(torch.randn(layer.shape[0]))),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_change_to_a_tensor_shows_in_the_next_call(case, change):
    small, inputs = case
    before = small(inputs)
    CHANGES[change](small[0])
    assert torch.equal(small(inputs), copy.deepcopy(small)(inputs))
    assert not torch.equal(small(inputs), before)


def test_copies_casts_and_state_dicts_keep_the_format(case):
    small, inputs = case
    expected, other = small(inputs), pickle.loads(pickle.dumps(small))
    assert torch.equal(other.share_memory()(inputs), expected)
    other[0].set_inputs(24)
    exact = other.state_dict()
    other.load_state_dict(small.state_dict())
    assert torch.equal(other(inputs), expected)
    with torch.autocast("cpu"):
        assert other(inputs).dtype == torch.bfloat16
    assert_near(other.bfloat16()(inputs.bfloat16()), expected, 0.04)
    small.load_state_dict(exact)
    assert small[0].input_bits == 24


@torch.no_grad()
def test_a_compiled_graph_has_the_same_precision_and_an_export_is_exact():
    small, x = lowered(mlp(70, 130, 9), bits=8), torch.randn(5, 70)
    torch.compiler.reset()
    assert torch.equal(torch.compile(small, fullgraph=True, backend="aot_eager")(x), small(x))
    assert_near(torch.export.export(small, (x,)).module()(x), exactly(small, x), 1e-5)


@torch.no_grad()
def test_only_the_head_of_a_tied_table_has_a_format(tmp_path):
    small = wlra.compress(TiedModel().eval(), tokens(), shrink=12, distill_epochs=0).model
    assert (small.table.input_bits, small.head.input_bits) == (24, 8)
    wlra.save(small, tmp_path)
    reshaped = wlra.reshape_for(TiedModel().eval(), small.state_dict())
    reshaped.load_state_dict(small.state_dict())
    for other in (wlra.load(tmp_path, TiedModel()), reshaped):
        assert torch.equal(other(tokens(4)), small(tokens(4)))
        assert other.table.bands is other.head.bands


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
@pytest.mark.parametrize("form", ["time first", "batch first", "one example", "packed", "huge"])
@torch.no_grad()
def test_a_whole_sequence_is_one_call_and_gives_float64s_states(kind, form, monkeypatch):
    rnn = kind(20, 37, 2, batch_first=form == "batch first", bidirectional=True)
    small, x = lowered(Wired(lambda m, x: m.rnn(x), rnn=rnn), 24), torch.randn(6, 4, 20)
    x = {"one example": x[:, 0], "huge": 300 * x}.get(form, x)
    if form == "packed":
        x = pack_padded_sequence(x, torch.tensor([3, 6, 1, 2]), enforce_sorted=False)
    scans = []
    monkeypatch.setattr(
        recurrence, "scan", lambda *a, run=recurrence.scan: scans.append(1) or run(*a)
    )
    pairs = zip(tree_leaves(small(x)), tree_leaves(exactly(small, x)), strict=True)
    for found, expected in pairs:
        assert_near(found, expected.double(), 3e-5)
    assert len(scans) == 4
