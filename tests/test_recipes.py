"""The examples in recipes/ run as a user would run them."""

import os
import random
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from transformers import BertConfig, BertModel

import wlra_compress as wlra
from tests.cli.test_hugging_face import WORDS, save_tiny
from tests.processes import ROOT
from wlra_compress.cli import main
from wlra_compress.layers import saved_bytes, stored_bytes
from wlra_compress.recipe import load_dataset


def final_accuracy(printed):
    return float(re.findall(r"([\d.]+)%", printed)[-1])


def accuracy(names, model):
    inputs, labels = names["digits"].test
    return 100 * (names[model](inputs).argmax(1) == labels).double().mean().item()


def stored(model):
    return sum(parameter.numel() for parameter in model.parameters())


def check_compress_and_tune(names, printed):
    assert names["result"].report.kept <= 0.1
    assert stored(names["small"]) == names["result"].report.parameters_after
    assert final_accuracy(printed) == pytest.approx(accuracy(names, "small"), abs=0.051)
    assert final_accuracy(printed) > 90


def check_training_loop(names, printed):
    # Two stages keep 0.4 each of the hidden layers' weights. The rest is biases and the last layer.
    assert stored(names["model"]) <= 0.4**2 * (64 * 256 + 256 * 128) + 256 + 128 + 129 * 10
    assert names["scheduler"].last_epoch == 15
    assert final_accuracy(printed) == pytest.approx(accuracy(names, "model"), abs=0.051)
    assert final_accuracy(printed) > 90


def check_weighted_matrix(names, printed):
    rows = re.findall(r"(\w+): weighted loss +([\d.]+), .* ([\d.]+)%", printed)
    loss, error = ({row[0]: float(row[column]) for row in rows} for column in (1, 2))
    assert loss["auto"] < loss["em"] < loss["svd"]
    # The best fit is closer to the measurements than the truth is.
    noise = (names["weights"] * (names["measured"] - names["truth"]))[~names["missing"]]
    assert loss["auto"] < (noise**2).sum() ** 0.5
    assert error["auto"] < 5 < error["svd"]


def check_sentence_encoder(names, printed):
    report, dense, unseen = names["result"].report, names["dense"], names["unseen"]
    assert report.memory_bytes < report.bytes_before / 3
    saved = type(dense)("runs/encoder", device="cpu").encode(unseen)
    assert dense.similarity_pairwise(dense.encode(unseen), saved).mean() > 0.95
    assert f"embeddings: {names['likeness']:.4f}" in printed


def tiny_encoder():
    """Save a model and a text, and return the arguments that name them."""
    save_tiny("BertModel")
    sizes = {"hidden_size": 64, "intermediate_size": 64, "initializer_range": 0.02}
    BertModel(BertConfig.from_pretrained("tiny", **sizes)).save_pretrained("tiny")
    lines = (" ".join(random.Random(seed).choices(WORDS, k=8)) for seed in range(96))
    Path("lines.txt").write_text("\n".join(lines))
    return ["tiny", "lines.txt"]


ARGUMENTS = {"sentence_encoder.py": tiny_encoder}
CHECKS = {
    "sentence_encoder.py": check_sentence_encoder,
    "compress_and_tune.py": check_compress_and_tune,
    "training_loop.py": check_training_loop,
    "weighted_matrix.py": check_weighted_matrix,
}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "recipes").glob("*.py")), ids=lambda path: path.name
)
def test_a_recipe_does_what_it_says(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.name, *ARGUMENTS.get(path.name, list)()])
    names = runpy.run_path(str(path), run_name="__main__")
    CHECKS[path.name](names, capsys.readouterr().out)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_the_training_loop_runs_under_torchrun(tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    run = subprocess.run(
        [*torchrun, *loopback, ROOT / "recipes" / "training_loop.py", tmp_path],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("accuracy") == 1
    assert final_accuracy(run.stdout) > 90


def test_a_recipe_compresses_in_its_loop_and_saves_that_model(tmp_path, capsys):
    changes = ["dataset=digits", "epochs=6", "compress_epoch=2", "shrink=12", "distill_epochs=0"]
    sets = [word for change in changes for word in ("--set", change)]
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["run", "fashion_mnist_qat", *sets, "--out", str(tmp_path)])
    printed, small = capsys.readouterr().out, wlra.load(tmp_path)
    assert "auto, in the loop" in printed and "auto, at the end" in printed
    assert 12 * saved_bytes(small) <= stored_bytes(wlra.load(tmp_path / "dense"))
    assert wlra.evaluate(small, load_dataset("digits").test).accuracy > 0.85
