"""Byte budgets and bits in every command."""

import csv
from pathlib import Path

import pytest


def test_compress_inspect_and_evaluate_agree_on_the_bytes(wlra, mlp):
    made = wlra.json(f"compress {mlp} --shrink 6 --distill-epochs 2 --tune-epochs 1 --out small")
    dense, small = made["scores"]
    assert 0.9 * dense["bytes"] / 6 < small["bytes"] <= dense["bytes"] / 6
    assert small["tuned"] > dense["quality"] - 0.05
    saved = wlra.json("inspect small")
    assert (saved["format_version"], saved["tensor_bytes"]) == (5, small["bytes"])
    assert [(e["rank"], e["bits"], e["bytes"]) for e in saved["layers"]] == [
        (layer["rank"], layer["bits"], layer["bytes_after"]) for layer in made["report"]["layers"]
    ]
    assert "bits  bytes" in wlra.text("inspect small")
    (score,) = wlra.json("evaluate small --data blobs.npz")["scores"]
    assert (score["bytes"], score["quality"]) == (small["bytes"], small["tuned"])


def test_entropy_coding_in_every_command(wlra, mlp):
    made = wlra.json(f"compress {mlp} --shrink 8 --entropy --tune-epochs 1 --out small")
    dense, small = made["scores"]
    assert 0.97 * dense["bytes"] / 8 < small["bytes"] <= dense["bytes"] / 8
    saved = wlra.json("inspect small")
    assert (saved["format_version"], saved["tensor_bytes"]) == (5, small["bytes"])
    assert saved["memory_bytes"] == made["report"]["memory_bytes"] > small["bytes"]
    assert sum(layer["bytes"] for layer in saved["layers"]) == small["bytes"]
    assert f"{saved['memory_bytes']:,} bytes in memory" in wlra.text("inspect small")
    (score,) = wlra.json("evaluate small --data blobs.npz")["scores"]
    assert (score["bytes"], score["quality"]) == (small["bytes"], small["tuned"])

    swept = wlra.json(f"sweep {mlp} --shrink 6,12 --entropy --method auto --distill-epochs 0")
    for score, shrink in zip(swept["scores"][1:], (6, 12), strict=True):
        assert 0.98 * dense["bytes"] < score["bytes"] * shrink <= dense["bytes"]
    Path("r.yaml").write_text("dataset: blobs.npz\nhidden: [64]\nshrink: 5\nentropy: true\n")
    dense, ours, svd = wlra.json("run r.yaml")["scores"]
    assert svd["bytes"] <= ours["bytes"] <= dense["bytes"] / 5
    assert "--entropy" in wlra.refusal(f"compress {mlp} --rank 4 --entropy")


@pytest.mark.parametrize(
    ("flags", "widths"),
    [
        ("--max-bytes 1kB --bits 2,4", {2, 4}),
        ("--bits 3", {3}),
        ("--rank 4 --bits 5 --method svd_w --no-refit", {5}),
        ("--max-drop 0.02 --minimize bytes --bits 2 --latency", {2}),
    ],
)
def test_each_way_to_ask_for_bits(wlra, mlp, flags, widths):
    report = wlra.json(f"compress {mlp} --distill-epochs 0 {flags}")["report"]
    assert set() < {bits for layer in report["layers"] for bits in layer["bits"]} <= widths


def test_a_sweep_over_byte_budgets(wlra, mlp):
    table = wlra.text(f"sweep {mlp} --shrink 8,4 --method auto,svd --distill-epochs 0")
    with Path("runs/sweep/sweep.csv").open(newline="") as file:
        dense, *rows = csv.DictReader(file)
    assert [float(row["shrink"]) for row in rows] == [4, 8, 4, 8]
    for row in rows:
        assert int(row["bytes"]) * float(row["shrink"]) <= int(dense["bytes"])
    assert f"with {int(dense['bytes']):,} bytes" in table


def test_a_recipe_compares_with_svd_at_the_same_bytes(wlra, mlp):
    Path("r.yaml").write_text(
        "dataset: blobs.npz\nhidden: [64]\nshrink: 5\nbits: [2, 4]\ndistill_epochs: 1\n"
    )
    dense, ours, svd = wlra.json("run r.yaml")["scores"]
    assert svd["bytes"] <= ours["bytes"] <= dense["bytes"] / 5


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--shrink 900", "The least is"), ("--bits 12", "1 to 8"), ("--max-bytes big", "no size")],
)
def test_refusals_come_first(wlra, mlp, no_long_work, flags, message):
    assert message in wlra.refusal(f"compress {mlp} {flags}")
