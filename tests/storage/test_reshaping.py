"""A state dict alone tells a dense model which shape to take."""

import pytest
import torch
from safetensors.torch import load_file, save_model
from torch import nn

import wlra_compress as wlra
from tests.models import TiedModel, Wired, examples, mlp, snapshot, tokens
from wlra_compress.layers import stored_bytes


def convolutions():
    first, grouped = nn.Conv2d(8, 16, 3, bias=False), nn.Conv2d(16, 32, 3, groups=2)
    return nn.Sequential(
        first, grouped, nn.ConvTranspose2d(32, 8, 2), nn.Flatten(), nn.Linear(128, 4)
    )


def recurrent():
    wiring = lambda m, x: m.head(m.rnn(x)[0][:, -1])  # noqa: E731
    return Wired(wiring, rnn=nn.LSTM(24, 32, batch_first=True), head=nn.Linear(32, 4))


CASES = {
    "factors": (lambda: mlp(bias=False), examples, {"keep": 0.4}),
    "reweighted": (mlp, examples, {"rank": 3, "method": "svd_w", "weight_rank": 2}),
    "narrow quantized factors": (mlp, examples, {"rank": 3, "bits": 2}),
    "rounded, with new biases": (lambda: mlp(bias=False), examples, {"bits": 3}),
    "separable": (convolutions, lambda: (torch.randn(16, 8, 7, 7),), {"keep_flops": 0.4}),
    "rounded convolutions": (convolutions, lambda: (torch.randn(16, 8, 7, 7),), {"shrink": 16}),
    "recurrent": (recurrent, lambda: examples(positions=(5,)), {"keep": 0.4}),
    "tied table": (TiedModel, lambda: (tokens(),), {"shrink": 12}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_form_is_rebuilt_from_its_tensors(case, tmp_path):
    build, data, size = CASES[case]
    data = data()
    rounds = {"distill_epochs": 0} if size.keys() & {"bits", "shrink"} else {}
    small = wlra.compress(build().eval(), [data], **size, **rounds).model
    for source in (small, wlra.to_torch(small)) if case != "reweighted" else (small,):
        state = {key: tensor.clone() for key, tensor in source.state_dict().items()}
        fresh = wlra.reshape_for(build().eval(), state)
        fresh.load_state_dict(state)
        parameters = list(fresh.parameters())
        assert list(wlra.reshape_for(fresh, state).parameters()) == parameters
        assert stored_bytes(fresh) == stored_bytes(source)
        wlra.save(source, tmp_path)
        for model in (fresh, wlra.load(tmp_path, build())):
            torch.testing.assert_close(model(data[0]), source(data[0]), rtol=0, atol=0)
    save_model(small, tmp_path / "one copy of each tie")
    fresh = wlra.reshape_for(build(), load_file(tmp_path / "one copy of each tie"))
    assert stored_bytes(fresh) == stored_bytes(small)


def test_a_dense_state_or_one_that_does_not_fit_changes_nothing():
    model = mlp()
    before = snapshot(model)
    wlra.reshape_for(model, mlp().state_dict())
    other = wlra.compress(mlp(24, 32, 20, 4), rank=3, method="svd").model
    with pytest.raises(wlra.Error, match="'fc2' do not fit"):
        wlra.reshape_for(model, other.state_dict())
    assert snapshot(model) == before


def test_a_model_that_is_one_layer_stays_as_it_is():
    layer = nn.Linear(4, 3)
    before = snapshot(layer)
    assert snapshot(wlra.reshape_for(layer, layer.state_dict())) == before
