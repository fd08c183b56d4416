import sys
from pathlib import Path

import numpy as np
import pytest

from tests.tasks import formats

QUICK = "--set hidden=16 --set epochs=1 --set rank=2"


@pytest.fixture
def recipe(mlp):
    Path("my.yaml").write_text("dataset: blobs.npz\nhidden: [32, 24]\nlr: 1e-2\nkeep: 0.2\n")
    return "my.yaml"


def test_a_recipe_writes_both_models_the_report_and_a_plot(wlra, recipe):
    dense, small, svd = wlra.json(f"run {recipe} --set tune_epochs=1")["scores"]
    assert (small["method"], svd["method"]) == ("auto", "svd")
    assert small["parameters"] == svd["parameters"] < dense["parameters"] / 3
    assert dense["quality"] > 0.9
    written = {path.name for path in Path("runs/my").iterdir()}
    files = "accuracy.png dense manifest.json model.safetensors preprocessing.json report.json"
    files += " report.txt"
    assert written == set(files.split())
    scores = wlra.json("evaluate runs/my --data blobs.npz --original runs/my/dense")["scores"]
    assert [score["quality"] for score in scores] == [dense["quality"], small["tuned"]]


def test_a_recipe_with_a_checkpoint_agrees_with_compress(wlra, recipe, mlp):
    scores = wlra.json(f"run {recipe} --set checkpoint=mlp.pt --max-drop 0.02")["scores"]
    assert scores[:2] == wlra.json(f"compress {mlp} --max-drop 0.02")["scores"]


def test_the_test_split_has_no_say_in_the_model(wlra, recipe, blobs):
    _, inputs, labels = blobs
    saved = []
    for test in (slice(50), slice(49, None, -1)):
        split = {"x_test": inputs[test], "y_test": labels[:50]}
        np.savez("blobs.npz", x_train=inputs[50:], y_train=labels[50:], **split)
        wlra.text(f"run {recipe} --set max_drop=0.02 --set tune_epochs=1")
        saved.append(Path("runs/my/model.safetensors").read_bytes())
    assert saved[0] == saved[1]


def test_flags_take_the_place_of_a_recipes_keys(wlra, recipe):
    changes = "--set dataset=blobs.npz --set epochs=1 --set compare=svd_w --tune-epochs 0"
    found = wlra.json(f"run mnist {changes} --no-latency --rank 3")
    assert [score["method"] for score in found["scores"]] == ["dense", "auto", "svd_w, rank 10"]
    assert found["report"]["layers"][0]["rank"] == 3
    assert (found["settings"]["entropy"], found["settings"]["batch_size"]) == (False, 128)


def test_a_recipe_ends_with_a_command_that_works(wlra, recipe):
    command = wlra.text(f"run {recipe} --activation tanh").splitlines()[-1]
    assert command.split()[:3] == ["wlra", "compress", "runs/my/dense"]
    found = wlra.json(command.strip().removeprefix("wlra "), "--distill-epochs", "0")
    assert found["report"]["drop"] <= 0.01
    assert found["report"]["shrink"] > 4


def test_the_large_recipes_run_on_generated_files(wlra):
    formats.write_smallnorb(Path("data"), formats.pixels(10, 2, 96, 96), np.arange(10) % 5)
    formats.write_tiles(Path("data"))
    for name, features in (("smallnorb", 9216), ("colorectal_histology", 67500)):
        layer = wlra.json(f"run {name} --data-dir data {QUICK}")["report"]["layers"][0]
        assert (layer["shape"], layer["rank"]) == ([16, features], 2)


def test_the_papers_method_on_mnist(wlra, data_dir):
    dense, small, _ = wlra.json("run MNIST_paper --data-dir", data_dir)["scores"]
    assert small["method"] == "svd_w"
    assert dense["quality"] > 0.965
    assert small["tuned"] >= 0.95
    assert small["compression"] > 8


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set kep=0.1", "Did you mean 'keep'"),
        ("--set keep=25", "keep=0.25"),
        ("--set keep=0.001", "out of reach"),
        ("--set ignore=fc1", "matches no layer"),
        ("--set max_memory=1KB", "The statistics"),
        ("--set hidden=[100000,100000]", "over a recipe's limit"),
        ("--out my.yaml", "Cannot write to"),
        ("--data-dir nowhere", "does not exist"),
    ],
)
def test_refusals_come_before_training(wlra, recipe, no_long_work, flags, message):
    assert message in wlra.refusal(f"run {recipe} {flags}")
    assert not Path("runs").exists()


def test_a_missing_plotting_library_is_met_before_training(wlra, recipe, no_long_work, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[demo]"' in wlra.refusal(f"run {recipe}")
