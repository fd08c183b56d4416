"""Packed layers on disk: the documented layout, exact reloads, and damage."""

import hashlib
import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import wlra_compress as wlra
from tests.models import TiedModel, assert_near, examples, mlp, snapshot, tokens

FIXTURES = Path(__file__).parent / "format_2"


def read_rounded(tensors, prefix, grid, rows, columns):
    """A reader that follows docs/format.md, and shares no code with the package."""
    bits, (height, width) = grid["bits"], grid["block_size"]
    scale, gain = tensors[f"{prefix}.scale"].tolist(), tensors[f"{prefix}.gain"].item()
    numbers = [int.from_bytes(bytes(row), "little") for row in tensors[f"{prefix}.codes"].tolist()]

    def entry(i, j):
        code = (numbers[i] >> j * bits) % 2**bits
        return gain * scale[i // height][j // width] * (code - (2**bits - 1) / 2)

    return torch.tensor(
        [[entry(i, j) for j in range(columns)] for i in range(rows)], dtype=torch.float64
    )


def read_matrix(tensors, prefix, form, entry, rows, columns):
    if form == "rounded":
        return read_rounded(tensors, f"{prefix}.matrix", entry["matrix"], rows, columns)
    if form == "rounded_factors":
        left = read_rounded(tensors, f"{prefix}.left", entry["left"], rows, entry["rank"])
        return left @ read_rounded(
            tensors, f"{prefix}.right", entry["right"], entry["rank"], columns
        )
    if form == "rounded_separable":
        rank, taps = entry["rank"], entry["window"]["kernel_size"][-1]
        left = read_rounded(tensors, f"{prefix}.left", entry["left"], rows, rank * taps)
        right = read_rounded(tensors, f"{prefix}.right", entry["right"], rank, columns // taps)
        return torch.stack([left[:, s::taps] @ right for s in range(taps)], -1).flatten(1)
    bands = [
        read_matrix(tensors, f"{prefix}.bands.{index}", band["form"], band, band["rows"], columns)
        for index, band in enumerate(entry["bands"])
    ]
    places = tensors[f"{prefix}.bands.places"].tolist()
    return torch.cat(bands)[[int.from_bytes(bytes(place), "little") for place in places]]


def assert_documented(folder, model):
    manifest = json.loads((folder / "manifest.json").read_text())
    tensors = load_file(folder / "model.safetensors")
    is_fast = any(key.endswith(".input_format") for key in tensors)
    assert manifest["format_version"] == (5 if is_fast else 3 if manifest.get("encodings") else 2)
    for entry in manifest["layers"]:
        owner, form = entry.get("tied_to", entry["name"]), entry["kind"].rpartition("_")[0]
        expected = read_matrix(tensors, owner, form, entry, *entry["shape"])
        assert_near(model.get_submodule(entry["name"]).to_dense(), expected)
    return {entry["kind"] for entry in manifest["layers"]}


@pytest.mark.parametrize("bits", range(1, 9))
@pytest.mark.parametrize("size", [{}, {"rank": 3, "targets": "*"}])
def test_every_width_reloads_exactly_at_awkward_sizes(bits, size, tmp_path):
    inputs = examples(width=67)[0]
    small = wlra.compress(mlp(67, 13, 129, 5), inputs, bits=bits, distill_epochs=1, **size).model
    wlra.save(small, tmp_path)
    for architecture in (None, mlp(67, 13, 129, 5)):
        loaded = wlra.load(tmp_path, architecture)
        torch.testing.assert_close(loaded.state_dict(), small.state_dict(), rtol=0, atol=0)
        assert torch.equal(loaded(inputs), small(inputs))
    assert assert_documented(tmp_path, loaded) == {
        "rounded_factors_linear" if size else "rounded_linear"
    }


@pytest.fixture(scope="module")
def tied():
    torch.manual_seed(0)
    return wlra.compress(TiedModel(), tokens(), shrink=12, distill_epochs=0).model


def test_a_tie_is_one_stored_table(tied, tmp_path):
    wlra.save(tied, tmp_path)
    stored = load_file(tmp_path / "model.safetensors")
    assert not any(stored[key].numel() for key in stored if key.startswith("head"))
    for architecture in (TiedModel(), TiedModel().to("meta"), wlra.load(tmp_path, TiedModel())):
        loaded = wlra.load(tmp_path, architecture)
        assert loaded.head.bands is loaded.table.bands
        assert torch.equal(loaded(tokens()), tied(tokens()))
    assert {"banded_embedding", "banded_linear"} <= assert_documented(tmp_path, loaded)


def test_a_model_that_format_1_can_hold_is_saved_in_it(tmp_path):
    wlra.save(wlra.compress(mlp(), rank=2, method="svd").model, tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["format_version"] == 1


def first(tensors, ending):
    return next(key for key in tensors if key.startswith("table") and key.endswith(ending))


@pytest.mark.parametrize(
    "damage",
    [
        lambda t, e: t.update({first(t, "codes"): t[first(t, "codes")][:-1]}),
        lambda t, e: t.update({first(t, "codes"): t[first(t, "codes")][:, 1:].contiguous()}),
        lambda t, e: t.update({first(t, "codes"): t[first(t, "codes")].int()}),
        lambda t, e: t.update({first(t, "scale"): t[first(t, "scale")][1:].clone()}),
        lambda t, e: t[first(t, "scale")].fill_(torch.nan),
        lambda t, e: t[first(t, "places")][:2].fill_(7),
        lambda t, e: t.update({first(t, "places"): t[first(t, "places")][:-1]}),
        lambda t, e: e["bands"][0].update(rows=2**40),
        lambda t, e: e["bands"][0].update(form="dense"),
        lambda t, e: e["bands"][0].get("matrix", e["bands"][0].get("left")).update(bits=1000),
        lambda t, e: (
            e["bands"][0].get("matrix", e["bands"][0].get("left")).update(block_size=[0, 0])
        ),
        lambda t, e: e.update(tied_to="head"),
        lambda t, e: e.update(bytes=5),
    ],
)
def test_an_inconsistent_packed_tensor_is_refused_by_its_layer(tied, damage, tmp_path):
    wlra.save(tied, tmp_path)
    weights, manifest = (
        tmp_path / "model.safetensors",
        json.loads((tmp_path / "manifest.json").read_text()),
    )
    tensors = {key: tensor.clone() for key, tensor in load_file(weights).items()}
    damage(tensors, manifest["layers"][0])
    save_file(tensors, weights)
    manifest["sha256"] = hashlib.sha256(weights.read_bytes()).hexdigest()
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    model = TiedModel()
    before = snapshot(model)
    with pytest.raises(wlra.Error, match="Saved layer 'table'"):
        wlra.load(tmp_path, model)
    assert snapshot(model) == before


def format_2_architecture():
    convolutions = nn.Sequential(nn.Conv1d(12, 9, 3), nn.Conv1d(9, 9, 3), nn.Conv1d(9, 5, 3))
    return nn.Sequential(TiedModel(1100, 16), convolutions)


def test_format_2_opens_with_the_outputs_it_was_saved_with():
    expected = load_file(FIXTURES / "expected.safetensors")
    model = wlra.load(FIXTURES / "every_form", format_2_architecture())
    torch.testing.assert_close(model(expected["ids"]), expected["every_form"])


def separable_architecture():
    return nn.Sequential(nn.Conv2d(6, 20, 3), nn.ReLU(), nn.Conv2d(20, 12, 3, 2, padding=1))


@pytest.mark.parametrize("form", ["separable", "rounded_separable"])
def test_separable_convolutions_open_with_the_outputs_they_were_saved_with(form):
    expected = load_file(FIXTURES / "separable.safetensors")
    model = wlra.load(FIXTURES / form, separable_architecture())
    assert {model[0].form, model[2].form} == {form}
    torch.testing.assert_close(model(expected["images"]), expected[form])


def test_a_rounded_separable_convolution_is_stored_as_documented():
    folder = FIXTURES / "rounded_separable"
    model = wlra.load(folder, separable_architecture())
    assert assert_documented(folder, model) == {"rounded_separable_conv2d"}
