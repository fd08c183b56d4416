"""Models with folded norms on disk: the released folders, and the documented layout."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import wlra_compress as wlra
from tests.models import assert_near

FIXTURES = Path(__file__).parent / "format_4"
NAMES = ["fixed_widths", "entropy"]


def architecture():
    return nn.Sequential(
        *(nn.Conv2d(3, 32, 3, bias=False), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Conv2d(32, 32, 3, groups=32, bias=False), nn.BatchNorm2d(32), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(32, 40), nn.BatchNorm1d(40), nn.ReLU(), nn.BatchNorm1d(40), nn.Linear(40, 5)),
    )


@pytest.mark.parametrize("name", NAMES)
def test_format_4_opens_with_the_outputs_it_was_saved_with(name, tmp_path):
    expected = load_file(FIXTURES / "expected.safetensors")
    model = wlra.load(FIXTURES / name, architecture())
    assert_near(model(expected["images"]), expected[name])
    wlra.save(model, tmp_path)
    saved = (load_file(folder / "model.safetensors") for folder in (tmp_path, FIXTURES / name))
    torch.testing.assert_close(*saved, rtol=0, atol=0)


def test_it_is_stored_as_documented():
    tensors = load_file(FIXTURES / "fixed_widths" / "model.safetensors")
    folded = {key: t.shape for key, t in tensors.items() if key.split(".")[0] in ("1", "4", "8")}
    assert folded == {f"{norm}.running_mean": (0,) for norm in (1, 4, 8)}
    assert (tensors["0.bias"].itemsize, tensors["10.running_var"].itemsize) == (2, 2)
    assert (tensors["3.weight"].shape, tensors["3.bias"].shape) == ((32, 1, 3, 3), (32,))
