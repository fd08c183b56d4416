import argparse
import zipfile
from collections import OrderedDict
from itertools import pairwise

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.testing import assert_close

import wlra_compress as wlra
from wlra_compress.recipe import build_mlp
from wlra_compress.tasks.readers.models import NamedModel

MLP = build_mlp([6, 8, 8, 3])
STATE = MLP.state_dict()


def opened(path, activation="relu", factory=None):
    return NamedModel(str(path), factory).open(activation).model


def assert_same_function(model, expected, features=6):
    inputs = torch.randn(5, features)
    assert_close(model(inputs), expected(inputs))


def prefixed(prefix):
    return {prefix + key: value for key, value in STATE.items()}


def chain(names, widths):
    """A state dict with these layer names, and the tanh network that it stands for."""
    layers = [nn.Linear(a, b) for a, b in pairwise(widths)]
    state = {
        f"{name}.{part}": tensor
        for name, layer in zip(names, layers, strict=True)
        for part, tensor in layer.state_dict().items()
    }
    return state, nn.Sequential(*[step for layer in layers for step in (layer, nn.Tanh())][:-1])


@pytest.mark.parametrize(
    "content",
    [
        STATE,
        {"state_dict": STATE, "epoch": 3, "optimizer": {"state": {}}},
        {"model": STATE, "args": argparse.Namespace(lr=0.1), "best": np.float64(0.9)},
        {"model_state_dict": prefixed("module."), "loss": torch.tensor(0.1), "model": "mlp"},
        prefixed("_orig_mod."),
        prefixed("_orig_mod.module."),
        {key: value.double() for key, value in STATE.items()},
    ],
    ids=range(7),
)
def test_checkpoints_as_people_save_them(tmp_path, content):
    torch.save(content, tmp_path / "mlp.pt")
    model = opened(tmp_path / "mlp.pt")
    assert list(model.state_dict()) == list(STATE)
    assert_same_function(model, MLP)


def test_the_format_is_told_by_content_and_not_by_name(tmp_path):
    save_file(STATE, tmp_path / "a.pt")
    torch.save(STATE, tmp_path / "b.safetensors", _use_new_zipfile_serialization=False)
    assert_same_function(opened(tmp_path / "a.pt"), MLP)
    assert_same_function(opened(tmp_path / "b.safetensors"), MLP)


def test_weights_saved_on_a_gpu(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.serialization, "location_tag", lambda _: "cuda:7")
    torch.save(STATE, tmp_path / "mlp.pt")
    with zipfile.ZipFile(tmp_path / "mlp.pt") as archive:
        assert b"cuda:7" in archive.read("mlp/data.pkl")
    assert_same_function(opened(tmp_path / "mlp.pt"), MLP)


@pytest.mark.parametrize(
    ("names", "widths"),
    [
        ([f"fc{n}" for n in range(1, 13)], [6] * 13),
        ([f"fc{n}" for n in range(1, 5)], [6, 8, 4, 8, 3]),
        (["input", "hidden.2", "hidden.10", "classifier"], [6, 8, 8, 8, 3]),
        (["net.encoder.0", "net.encoder.2", "net.decoder", "head"], [6, 9, 4, 7, 3]),
        (["z", "a"], [6, 6, 3]),
    ],
)
@pytest.mark.parametrize("form", ["torch", "safetensors", "sorted"])
def test_layers_of_any_name_run_in_their_order(tmp_path, names, widths, form):
    state, expected = chain(names, widths)
    save = save_file if form == "safetensors" else torch.save
    save(dict(sorted(state.items())) if form == "sorted" else state, tmp_path / "mlp")
    model = opened(tmp_path / "mlp", "tanh")
    assert list(model.state_dict()) == list(state)
    assert_same_function(model, expected)
    wlra.save(model, tmp_path / "saved")
    assert_same_function(opened(tmp_path / "saved"), expected)


def test_only_a_format_that_keeps_order_can_tell_equal_layers_apart(tmp_path):
    state, expected = chain(["stem", "middle", "late", "head"], [6, 8, 8, 8, 3])
    torch.save(state, tmp_path / "mlp.pt")
    assert_same_function(opened(tmp_path / "mlp.pt", "tanh"), expected)
    save_file(state, tmp_path / "mlp.safetensors")
    with pytest.raises(wlra.Error, match=r"one order of .*late \(8 to 8\).*--model"):
        opened(tmp_path / "mlp.safetensors")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MLP, r"pickled object.*torch\.save\(model\.state_dict\(\)"),
        ({"model": MLP}, "pickled object"),
        ([1, 2], "no state dict"),
        ({}, "no state dict"),
        (nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8)).state_dict(), "'1' holds.*--model"),
        (nn.Sequential(nn.Conv2d(1, 2, 3)).state_dict(), "'0' holds.*--model"),
        (nn.Sequential(nn.Linear(6, 8), nn.Linear(9, 3)).state_dict(), "one order"),
        (chain(["a.0", "b", "a.1"], [6, 8, 9, 3])[0], "do not nest"),
        (chain(["fc", "append"], [6, 8, 3])[0], "do not fit an nn.Sequential"),
    ],
    ids=range(9),
)
def test_what_cannot_be_inferred_is_refused(tmp_path, content, message):
    torch.save(content, tmp_path / "mlp.pt")
    with pytest.raises(wlra.Error, match=message) as refusal:
        opened(tmp_path / "mlp.pt")
    assert "weights_only" not in str(refusal.value)


def test_a_pickles_code_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    torch.save({"state_dict": STATE, "extra": Trap()}, tmp_path / "mlp.pt")
    with pytest.raises(wlra.Error, match="could run its code"):
        opened(tmp_path / "mlp.pt")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("save", [torch.save, save_file])
def test_cut_off_and_foreign_files_are_named(tmp_path, save):
    save(STATE, path := tmp_path / "mlp.pt")
    whole = path.read_bytes()
    for content in (b"", whole[:20], whole[:-20], b"version https://git-lfs"):
        path.write_bytes(content)
        with pytest.raises(wlra.Error, match=r"mlp\.pt"):
            opened(path)


def test_a_factory_gives_any_other_architecture(tmp_path, monkeypatch):
    (tmp_path / "normed_nets.py").write_text(
        "from collections import OrderedDict\nfrom torch import nn\n"
        "def build(): return nn.Sequential(OrderedDict(fc=nn.Linear(6, 8), n=nn.LayerNorm(8)))\n"
        "def number(): return 3\n"
    )
    expected = nn.Sequential(OrderedDict(fc=nn.Linear(6, 8), n=nn.LayerNorm(8)))
    torch.save(expected.state_dict(), tmp_path / "net.pt")
    torch.save(STATE, tmp_path / "mlp.pt")
    model = opened(tmp_path / "net.pt", factory=f"{tmp_path / 'normed_nets.py'}:build")
    assert_same_function(model, expected)

    monkeypatch.chdir(tmp_path)
    for factory, message in {
        "normed_nets:build": "do not fit --model",
        "normed_nets:number": "returned int",
        "normed_nets:absent": "no attribute 'absent'",
        "normed_nets": "Write module:factory",
    }.items():
        with pytest.raises(wlra.Error, match=message):
            opened("mlp.pt", factory=factory)
