"""Input formats and scaled grids on disk: the released folder, and the documented layout."""

import json
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import nn

import wlra_compress as wlra
from tests.models import assert_near
from tests.storage.test_format_2 import read_matrix

FIXTURES = Path(__file__).parent / "format_5"


class Architecture(nn.Module):
    """Takes a picture, and beside it features in unlike units."""

    def __init__(self):
        super().__init__()
        self.conv, self.features = nn.Conv2d(3, 16, 3), nn.Linear(70, 16)
        self.head = nn.Linear(16, 5)

    def forward(self, pictures, features):
        return self.head(self.conv(pictures).relu().mean((2, 3)) + self.features(features))


def test_format_5_opens_with_the_outputs_it_was_saved_with(tmp_path):
    inputs = load_file(FIXTURES / "expected.safetensors")
    exact, fast = inputs.pop("exact"), inputs.pop("fast")
    model = wlra.load(FIXTURES / "model", Architecture())
    assert_near(model(**inputs), exact)
    with torch.no_grad():
        assert (model(**inputs) - fast).norm() < (exact - fast).norm() / 2
    wlra.save(model, tmp_path)
    saved = (load_file(folder / "model.safetensors") for folder in (tmp_path, FIXTURES / "model"))
    torch.testing.assert_close(*saved, rtol=0, atol=0)


def test_it_is_stored_as_documented():
    tensors = load_file(FIXTURES / "model" / "model.safetensors")
    formats = {key: t.shape for key, t in tensors.items() if key.endswith(".input_format")}
    assert formats == {
        "conv.input_format": (0, 8, 1),
        "features.input_format": (0, 8, 0),
        "head.input_format": (0, 16, 0),
    }
    manifest = json.loads((FIXTURES / "model" / "manifest.json").read_text())
    entry = next(layer for layer in manifest["layers"] if layer["name"] == "features")
    assert (manifest["format_version"], entry["matrix"]["codec"]) == (5, "scaled_grid")
    plain = read_matrix(tensors, "features", "rounded", entry, *entry["shape"])
    found = wlra.load(FIXTURES / "model", Architecture()).features.to_dense()
    assert_near(found / tensors["features.matrix.column_scale"], plain)
