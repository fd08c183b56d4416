"""Entropy-coded models on disk: the documented layout, the released folder, and damage."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import wlra_compress as wlra
from tests.layers.coding.reference import Bytes, read_bias, read_stream, vector
from tests.models import TiedModel, assert_near, snapshot
from wlra_compress import kernels
from wlra_compress.layers.coding.stream import as_tensor, numbers

FIXTURES = Path(__file__).parent / "format_3"
FOLDER = FIXTURES / "every_form"


def architecture():
    images = nn.Unflatten(1, (3, 4)), nn.Conv2d(3, 20, 3), nn.BatchNorm2d(20), nn.ReLU()
    return nn.Sequential(TiedModel(2100, 16), *images, nn.Conv2d(20, 24, (2, 5), (1, 300)))


def read_matrix(tensors, prefix, form):
    if form == "banded":
        stream = Bytes(tensors[f"{prefix}.bands.coded_places"])
        keys = vector(stream, stream.number())
        stack = sorted(range(len(keys)), key=keys.__getitem__)
        names = sorted({k.split(".")[3] for k in tensors if k.startswith(f"{prefix}.bands.")})[:-1]
        bands = [read_matrix(tensors, f"{prefix}.bands.{name}", "") for name in names]
        return torch.cat(bands)[torch.tensor(stack).argsort()]
    *left, right = (
        read_stream(tensors[f"{key}.entropy_stream"]) * tensors[f"{key}.gain"]
        for key in (f"{prefix}.{name}" for name in ("matrix", "left", "right"))
        if f"{key}.gain" in tensors
    )
    if not left:
        return right
    taps = left[0].shape[1] // len(right)
    return torch.stack([left[0][:, s::taps] @ right for s in range(taps)], -1).flatten(1)


@pytest.mark.parametrize("path", dict.fromkeys([kernels.paths()[0], "torch"]))
def test_format_3_opens_with_the_outputs_it_was_saved_with(path):
    expected = load_file(FIXTURES / "expected.safetensors")
    with kernels.using(path):
        model = wlra.load(FOLDER, architecture())
    assert_near(model(expected["ids"]), expected["every_form"])


def test_it_is_stored_as_documented():
    model, tensors = wlra.load(FOLDER, architecture()), load_file(FOLDER / "model.safetensors")
    entries = json.loads((FOLDER / "manifest.json").read_text())["layers"]
    forms = {entry["name"]: entry["kind"].rpartition("_")[0] for entry in entries}
    assert set(forms.values()) == {"banded", "rounded", "rounded_factors", "rounded_separable"}
    for entry in entries:
        layer, owner = model.get_submodule(entry["name"]), entry.get("tied_to", entry["name"])
        assert_near(layer.to_dense(), read_matrix(tensors, owner, forms[owner]))
    assert torch.equal(read_bias(tensors["0.up.packed_bias"]), model[0].up.bias)
    assert torch.equal(tensors["3.running_var"].float(), model[3].running_var)


def test_saving_it_again_gives_the_same_tensors(tmp_path):
    wlra.save(wlra.load(FOLDER, architecture()), tmp_path)
    saved = (load_file(folder / "model.safetensors") for folder in (tmp_path, FOLDER))
    torch.testing.assert_close(*saved, rtol=0, atol=0)


def test_a_loader_that_reads_the_file_itself_gets_the_model():
    tensors, ids = load_file(FOLDER / "model.safetensors"), torch.arange(24).view(2, 12)
    model = wlra.reshape_for(architecture(), tensors).eval()
    model.load_state_dict(tensors, strict=False)
    assert torch.equal(model(ids), wlra.load(FOLDER, architecture())(ids))


def flipped(stream):
    return stream ^ (torch.arange(len(stream)) == len(stream) // 2).byte()


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        ("entropy_stream", lambda stream: stream[:-1].clone()),
        ("entropy_stream", lambda stream: stream[:0].clone()),
        ("entropy_stream", lambda stream: stream.int()),
        ("entropy_stream", flipped),
        ("entropy_stream", lambda stream: torch.cat([as_tensor(numbers(2**29, 2**29)), stream])),
        ("packed_bias", lambda stream: stream[:-1].clone()),
        ("packed_bias", lambda stream: torch.cat([as_tensor(numbers(2**31)), stream[1:]])),
        ("coded_places", lambda stream: stream[:-1].clone()),
        ("coded_places", lambda _: as_tensor(numbers(2**30, 0, 0))),
        ("coded_places", lambda _: as_tensor(numbers(7, 0, 0) + bytes(2))),
    ],
)
def test_a_damaged_stream_is_refused_by_its_layer(ending, damage, tmp_path):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    weights, manifest = tmp_path / "model.safetensors", tmp_path / "manifest.json"
    tensors = {key: tensor.clone() for key, tensor in load_file(weights).items()}
    key = min(key for key in tensors if key.endswith(ending))
    save_file(tensors | {key: damage(tensors[key])}, weights)
    checksum = {"sha256": hashlib.sha256(weights.read_bytes()).hexdigest()}
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | checksum))
    before = snapshot(model := architecture())
    with pytest.raises(wlra.Error, match=f"Saved layer '0.{key.split('.')[1]}' is damaged"):
        wlra.load(tmp_path, model)
    assert snapshot(model) == before
