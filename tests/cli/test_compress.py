import json
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from wlra_compress import load
from wlra_compress.recipe import load_dataset


def test_the_printed_figures_are_those_of_the_saved_model(wlra, mlp):
    result = wlra.json(f"compress {mlp} --rank 2 --tune-epochs 2 --out small")
    dense, small = result["scores"]
    model, (inputs, labels) = load("small"), load_dataset("blobs.npz").test
    assert small["tuned"] == int((model(inputs).argmax(1) == labels).sum()) / 80
    assert small["parameters"] == sum(p.numel() for p in model.parameters()) == 364
    assert (dense["parameters"], result["warnings"]) == (1436, [])
    assert json.loads(Path("small/report.json").read_text()) == result

    scores = wlra.json("evaluate small --data blobs.npz --original mlp.pt")["scores"]
    assert [score["quality"] for score in scores] == [dense["quality"], small["tuned"]]
    assert f"{small['tuned']:.2%}" in wlra.text("evaluate small --data blobs.npz")
    assert [layer["rank"] for layer in wlra.json("inspect small")["layers"]] == [2, 2]
    assert "364 parameters" in wlra.text("inspect small")


def test_evaluate_all_takes_both_splits(wlra, mlp, blobs):
    model, inputs, labels = blobs
    right = model(torch.tensor(inputs).flatten(1)).argmax(1).numpy() == labels
    assert wlra.json(f"evaluate {mlp} --all")["scores"][0]["quality"] == right.mean()


def test_flags_reach_the_library(wlra, mlp):
    def report(flags):
        return wlra.json(f"compress {mlp} {flags}")["report"]

    def ranks(flags):
        return [layer["rank"] for layer in report(flags)["layers"]]

    assert 0.2 < report("--keep 0.3 --max-memory 8KB")["kept"] <= 0.3
    assert 400 < report("--max-parameters 500 --method svd_w")["parameters_after"] <= 500
    searched = report("--max-drop 0.05")
    assert (searched["drop"] <= 0.05, searched["compression"] > 2) == (True, True)
    assert report("--rank 2 --method KFAC --latency")["latency"]["seconds_after"] > 0
    assert ranks("--rank 2 --targets 0 --targets 4") == [2, None, 2]
    assert ranks("--rank 2 --ignore 0") == [None, 2, None]
    assert ranks("--keep 0.4 --multiple 4") == [4, 4, None]


def test_the_seed_alone_decides_the_result(wlra, mlp):
    def weights(seed):
        wlra.text(f"compress {mlp} --rank 2 --examples 50 --tune-epochs 1 --seed {seed} --out a")
        return Path("a/model.safetensors").read_bytes()

    state = torch.get_rng_state()
    assert weights(1) == weights(1) != weights(2)
    assert torch.equal(torch.get_rng_state(), state)


def test_labels_from_one_and_normalizing_give_the_clean_result(wlra, mlp, blobs):
    _, inputs, labels = blobs
    np.savez("raw.npz", x=inputs.astype(float) * 4 + 64, y=labels[:, None] + 1)
    clean = wlra.json(f"compress {mlp} --rank 3")
    raw = wlra.json("compress mlp.pt --data raw.npz --normalize 64 4 --rank 3")
    assert raw["scores"] == clean["scores"]
    assert "hardly better than guessing" in wlra.text("compress mlp.pt --data raw.npz --rank 3")


def test_a_convolutional_model_gets_images_and_cannot_spoil_the_json(wlra, mlp):
    Path("chatty_nets.py").write_text(
        "from torch import nn\n"
        "def build():\n"
        "    print('building')\n"
        "    return nn.Sequential(nn.Conv2d(1, 16, 3), nn.Flatten(), nn.Linear(64, 4))\n"
    )
    nn = torch.nn
    model = nn.Sequential(nn.Conv2d(1, 16, 3), nn.Flatten(), nn.Linear(64, 4))
    torch.save(model.state_dict(), "cnn.pt")
    flags = "--data blobs.npz --model chatty_nets:build"
    small = wlra.json(f"compress cnn.pt {flags} --rank 2 --out small")["scores"][1]
    again = wlra.json(f"evaluate small {flags}")["scores"][0]
    assert (again["parameters"], again["quality"]) == (326, small["quality"])


def test_layer_names_cannot_drive_the_terminal(wlra, mlp, blobs):
    state = {f"\x1b[31m\n{key}": value for key, value in blobs[0].state_dict().items()}
    save_file(state, "mlp.pt")
    for text in (wlra.text(f"compress {mlp} --rank 2 --out small"), wlra.text("inspect small")):
        assert r"\x1b[31m\n0" in text
        assert "\x1b" not in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("{mlp} --keep 25", "--keep 0.25"),
        ("{mlp} --rank 0", "--rank 0 is not valid"),
        ("{mlp} --max-parameters 10", "out of reach"),
        ("{mlp} --rank 2 --method kfca", "Did you mean 'kfac'"),
        ("{mlp} --rank 2 --length 8", "is no text"),
        ("{mlp} --rank 2 --targets fc", "matches no layer"),
        ("{mlp} --rank 2 --device cuda:99", "cannot be used"),
        ("{mlp} --rank 2 --max-memory 1KB", "The statistics"),
        ("{mlp} --rank 2 --out mlp.pt/small", "Cannot write to"),
        ("{mlp} --rank 2 --out theirs", "not ours to replace"),
        (
            "theirs/model.safetensors --data blobs.npz --rank 2 --out theirs",
            "would replace the input",
        ),
        ("absent.pt --data blobs.npz --rank 2", "neither a weights file"),
        ("mlp.pt --data narrow.npz --rank 2", "takes 16 inputs, but the data has 12"),
        ("mlp.pt --data more.npz --rank 2", "from 0 to 6, but the model tells 4 classes"),
        ("mlp.pt --data notes.txt --rank 2", "read as text"),
    ],
)
def test_refusals_come_first_and_write_nothing(wlra, mlp, blobs, no_long_work, line, message):
    model, inputs, labels = blobs
    np.savez("narrow.npz", x=inputs[:, :3], y=labels)
    np.savez("more.npz", x=inputs, y=2 * labels)
    Path("notes.txt").write_text("words")
    Path("theirs").mkdir()
    save_file(model.state_dict(), "theirs/model.safetensors")
    before = set(Path().rglob("*"))
    assert message in wlra.refusal(f"compress {line.format(mlp=mlp)}")
    assert set(Path().rglob("*")) == before


def test_the_verdict_comes_first_and_goes_by_the_test_split(wlra, mlp):
    # The test split has 80 examples, which can show a large loss but not rule out a small one.
    for rank, verdict in ((8, "Cannot tell: accuracy"), (1, "Likely harmed: accuracy")):
        text = wlra.text(f"compress {mlp} --rank {rank}")
        assert (text.startswith(verdict), "Warning" in text) == (True, rank == 1)
